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
            f"This needs the package '{module}', which could not be imported ({error}). "
            f"Install it from a clone of oedipus-jax with: pip install '.[{extra}]'"
        ) from error
