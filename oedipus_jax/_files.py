"""Writing files so that a crash never leaves half of one, and nothing is lost unasked."""

import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from oedipus_jax._errors import InputError

if TYPE_CHECKING:
    import numpy as np


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to `path` on success."""
    temporary = path.with_name(f".{path.stem[:100]}.{uuid.uuid4().hex[:8]}.tmp{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another `out`."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_array(path: Path, array: "np.ndarray") -> None:
    """Write a NumPy file atomically."""
    import numpy as np  # `oedipus --help` imports this module, and should not wait.

    with atomic_path(path) as temporary:
        np.save(temporary, array)


def check_writable(paths: Iterable[Path], overwrite: bool) -> None:
    """Fail before any work if a result would be replaced unasked, or could not be saved."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, but a file is to go there. Change `out`.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Write elsewhere, or set `overwrite`.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{folder} is not a writable folder. Choose another `out`.")


def file_sha256(path: Path) -> str:
    """The SHA-256 digest of a file's bytes."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
