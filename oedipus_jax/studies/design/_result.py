"""A finished design, and its files."""

import json
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax._files import check_writable, write_array, write_text
from oedipus_jax.data import Scan, export_trajectory
from oedipus_jax.studies.evaluation._record import (
    CANDIDATES_FILE,
    RECORD_FILE,
    design_paths,
    mask_name,
    noise_name,
    trajectory_name,
)
from oedipus_jax.studies.problem._physics import trajectory_of
from oedipus_jax.studies.problem._settings import Settings, array_digest

FORMAT_VERSION = 1
_PACKAGES = ("oedipus-jax", "jax", "jaxlib", "jaxwt", "numpy", "optax", "scipy")


@dataclass(frozen=True, eq=False)
class Pattern:
    """The mask for one acceleration.

    Attributes:
        acceleration: R.
        count: how many points, lines or shots it keeps.
        mask: boolean and centred, of the grid's full shape.
        trace: the true criterion of this mask at unit noise variance.
        trace_error: its standard error; 0 unless a large Bayesian bound was probed.
        lower_bound: a value that no mask of this count can beat, if one was certified.
        variance: the bound on each pixel's variance, averaged over the ensemble.
        support_sizes: each member's support, under the oracle bound.
        tempering: the winning variant's power on the Bayesian prior's spectrum; None if a
            conventional pattern won. `trace` uses the settings' tempering, by default 1.
    """

    acceleration: float
    count: int
    mask: np.ndarray
    trace: float
    trace_error: float
    lower_bound: float | None
    variance: np.ndarray
    support_sizes: tuple[int, ...] | None = None
    tempering: float | None = None

    @property
    def noise(self) -> np.ndarray:
        """The bound on each pixel's standard deviation, at unit noise."""
        return np.sqrt(np.maximum(self.variance, 0))


@dataclass(frozen=True, eq=False)
class Design:
    """Patterns in order of acceleration, and how they were made.

    Attributes:
        inputs: each exemplar's "name", "sha256" of its file, "image_sha256", "shape" and "fov".
        notes: what was assumed, chosen or dropped.
    """

    patterns: tuple[Pattern, ...]
    settings: Settings
    inputs: tuple[dict[str, Any], ...]
    notes: tuple[str, ...]
    seconds: float

    def pattern(self, acceleration: float) -> Pattern:
        """The pattern for one of the accelerations."""
        for pattern in self.patterns:
            if pattern.acceleration == acceleration:
                return pattern
        known = ", ".join(f"{pattern.acceleration:g}" for pattern in self.patterns)
        raise InputError(f"This design has no R={acceleration:g}. It has {known}.")

    def mask(self, acceleration: float) -> np.ndarray:
        """The mask for one of the accelerations."""
        return self.pattern(acceleration).mask

    def record(self) -> dict[str, Any]:
        """The content of `design.json`."""
        fields = ("count", "trace", "trace_error", "lower_bound", "support_sizes", "tempering")
        return {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.record(),
            "criterion": self.settings.bound_kind,
            "setting_files": self.settings.file_digests(),
            "inputs": list(self.inputs),
            "versions": package_versions(),
            "notes": list(self.notes),
            "seconds": round(self.seconds, 1),
            "designs": [
                {"acceleration": pattern.acceleration, "mask": mask_name(pattern.acceleration)}
                | {name: getattr(pattern, name) for name in fields}
                for pattern in self.patterns
            ],
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write the masks, their noise maps, any trajectories and `design.json`; list them."""
        folder, shape = Path(folder).expanduser(), self.patterns[0].variance.shape
        shots = trajectory_of(self.settings, shape)
        accelerations = [pattern.acceleration for pattern in self.patterns]
        paths = design_paths(folder, accelerations, shots is not None)
        check_writable(paths, overwrite)
        record = json.dumps(self.record(), indent=2, allow_nan=False)
        for pattern in self.patterns:
            name = mask_name(pattern.acceleration)
            write_array(folder / name, pattern.mask)
            write_array(folder / noise_name(name), pattern.noise.astype(np.float32))
            if shots is not None:
                for suffix in (".csv", ".cfl"):
                    chosen, path = shots[..., pattern.mask.any(0)], trajectory_name(name, suffix)
                    export_trajectory(chosen, folder / path, shape, overwrite=overwrite)
        if shots is not None:
            export_trajectory(shots, folder / CANDIDATES_FILE, shape, overwrite=overwrite)
        write_text(folder / RECORD_FILE, record + "\n")
        return paths


class SingularBoundError(InputError):
    """The bound turned singular before some R. `design` holds the patterns that were found."""

    def __init__(self, message: str, design: Design | None = None) -> None:
        super().__init__(message)
        self.design = design


def describe_input(scan: Scan) -> dict[str, Any]:
    """What a design records about an exemplar: how to recognise it, and its geometry."""
    digests = {"sha256": scan.sha256, "image_sha256": array_digest(scan.image)}
    return {"name": scan.name, **digests, "shape": scan.shape, "fov": scan.fov}


def package_versions() -> dict[str, str]:
    """The versions that can change a result."""
    return {"python": platform.python_version()} | {p: metadata.version(p) for p in _PACKAGES}
