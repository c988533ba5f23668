"""The file that lets an interrupted design resume."""

import zipfile
from pathlib import Path

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax._files import atomic_path

FORMAT_VERSION = 1
Stages = dict[str, list[np.ndarray]]


def write_checkpoint(path: Path, fingerprint: str, stages: Stages) -> None:
    """Save each stage's arrays, atomically."""
    arrays = {f"{i}@{name}": x for name, leaves in stages.items() for i, x in enumerate(leaves)}
    with atomic_path(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, format_version=FORMAT_VERSION, fingerprint=fingerprint, **arrays)  # type: ignore[arg-type]


def read_checkpoint(path: Path, fingerprint: str) -> Stages:
    """The saved stages, or none if there is no checkpoint of this very design."""
    if not path.exists():
        return {}
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as saved:
            if saved["format_version"] != FORMAT_VERSION or saved["fingerprint"] != fingerprint:
                return {}
            stages: Stages = {}
            for key in saved.files:  # In the order they were written.
                if "@" in key:
                    stages.setdefault(key.partition("@")[2], []).append(saved[key])
            return stages
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a readable checkpoint ({error}). Delete or move it to start afresh."
        ) from error
