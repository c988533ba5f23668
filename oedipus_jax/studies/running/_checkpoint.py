"""The file that lets an interrupted design resume."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax._files import atomic_path

FORMAT_VERSION = 1
_LIVE = "live "


class Checkpoint:
    """The results of finished stages, and the state of the running one. No path keeps no file."""

    def __init__(self, path: Path | None, fingerprint: str) -> None:
        self._path, self._fingerprint = path, fingerprint
        self._stages = _read(path, fingerprint) if path and path.exists() else {}
        self.resumed = bool(self._stages)

    def finished(self, stage: str) -> list[np.ndarray] | None:
        return next((self._stages[name] for name in _names(stage) if name in self._stages), None)

    def interrupted(self, stage: str) -> list[np.ndarray] | None:
        names = (_LIVE + name for name in _names(stage))
        return next((self._stages[name] for name in names if name in self._stages), None)

    def update(self, stage: str, leaves: Sequence[Any]) -> None:
        self.finish(_LIVE + stage, leaves)

    def finish(self, stage: str, arrays: Sequence[Any]) -> None:
        kept = {name: x for name, x in self._stages.items() if not name.startswith(_LIVE)}
        self._stages = kept | {stage: list(arrays)}

    def save(self) -> None:
        if self._path is None:
            return
        stages = self._stages.items()
        arrays: dict[str, Any] = {f"{i}@{n}": x for n, own in stages for i, x in enumerate(own)}
        with atomic_path(self._path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, format_version=FORMAT_VERSION, fingerprint=self._fingerprint, **arrays)

    def remove(self) -> None:
        if self._path is not None:
            self._path.unlink(missing_ok=True)


def _names(stage: str) -> tuple[str, str]:
    """A stage's name, and the one that the first release gave it under the Bayesian bound."""
    return stage, "design 1/1" if stage.endswith("ward selection") else f"design 1/1, {stage}"


def _read(path: Path, fingerprint: str) -> dict[str, list[np.ndarray]]:
    """The saved stages, or none if they are of another design."""
    stages: dict[str, list[np.ndarray]] = {}
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as saved:
            if saved["format_version"] == FORMAT_VERSION and saved["fingerprint"] == fingerprint:
                for key in filter(lambda key: "@" in key, saved.files):  # In the order written.
                    stages.setdefault(key.partition("@")[2], []).append(saved[key])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a readable checkpoint ({error}). Delete or move it to start afresh."
        ) from error
    return stages
