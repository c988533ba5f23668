"""The errors a caller can act on, and the import of optional dependencies."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A fault in the caller's input. The message names the cause and the remedy."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package '{module.partition('.')[0]}', which could not be imported "
            f"({error}). Install it with: pip install 'oedipus-jax[{extra}]'"
        ) from error
