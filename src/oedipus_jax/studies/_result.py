"""A finished design, and its files."""

import json
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax._files import atomic_path, check_writable, write_text
from oedipus_jax.data import Scan
from oedipus_jax.studies._settings import Settings, array_digest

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


@dataclass(frozen=True, eq=False)
class Design:
    """Patterns in order of acceleration, and how they were made.

    Attributes:
        inputs: each exemplar's name, file digest ("sha256") and image digest ("image_sha256").
        notes: what was assumed, chosen or dropped.
    """

    patterns: tuple[Pattern, ...]
    settings: Settings
    inputs: tuple[dict[str, str], ...]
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
        """Write `mask_R4.npy` and the like, and `design.json`. Returns their paths."""
        paths = design_paths(Path(folder), [pattern.acceleration for pattern in self.patterns])
        check_writable(paths, overwrite)
        record = json.dumps(self.record(), indent=2, allow_nan=False)
        for pattern, path in zip(self.patterns, paths[:-1], strict=True):
            with atomic_path(path) as temporary:
                np.save(temporary, pattern.mask)
        write_text(paths[-1], record + "\n")
        return paths


class SingularBoundError(InputError):
    """The bound turned singular before some R. `design` holds the patterns that were found."""

    def __init__(self, message: str, design: Design | None = None) -> None:
        super().__init__(message)
        self.design = design


def mask_name(acceleration: float) -> str:
    """`mask_R4.npy` for R=4, and `mask_R2.5.npy` for R=2.5."""
    return f"mask_R{acceleration:.12g}.npy"


def design_paths(folder: Path, accelerations: Sequence[float]) -> list[Path]:
    """The files that `Design.save` writes, with `design.json` last."""
    return [*(folder / mask_name(r) for r in accelerations), folder / "design.json"]


def describe_input(scan: Scan) -> dict[str, str]:
    """What a design records about an exemplar, to recognise it later."""
    return {"name": scan.name, "sha256": scan.sha256, "image_sha256": array_digest(scan.image)}


def package_versions() -> dict[str, str]:
    """The versions that can change a result."""
    return {"python": platform.python_version()} | {p: metadata.version(p) for p in _PACKAGES}
