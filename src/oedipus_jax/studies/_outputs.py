"""A design's whole folder: beyond the masks, its noise maps, trajectories and report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from oedipus_jax._files import atomic_path, check_writable
from oedipus_jax.data import Scan, export_trajectory
from oedipus_jax.studies._evaluate import evaluate
from oedipus_jax.studies._evaluation import save_report
from oedipus_jax.studies._origin import CANDIDATES_FILE, noise_name
from oedipus_jax.studies._physics import trajectory_of
from oedipus_jax.studies._result import Design, design_paths, mask_name

_OPTIMISTIC = (
    "These errors are on the training scan, so they flatter the design. "
    "Run `oedipus evaluate` on other scans to judge it."
)


def output_paths(folder: Path, accelerations: Sequence[float], shots: bool) -> list[Path]:
    """The files that `save_outputs` writes."""
    paths = design_paths(folder, accelerations)
    paths += [folder / noise_name(mask_name(r)) for r in accelerations]
    if shots:
        paths += [folder / CANDIDATES_FILE, (folder / CANDIDATES_FILE).with_suffix(".hdr")]
        for r in accelerations:
            paths += [_trajectory_path(folder, r, suffix) for suffix in (".csv", ".cfl", ".hdr")]
    return paths


def save_outputs(design: Design, folder: Path, *, overwrite: bool = False) -> list[Path]:
    """Write the masks and design.json, then the noise maps and any trajectories."""
    accelerations = [pattern.acceleration for pattern in design.patterns]
    paths = output_paths(folder, accelerations, design.settings.trajectory is not None)
    check_writable(paths, overwrite)
    design.save(folder, overwrite=overwrite)
    for pattern in design.patterns:
        with atomic_path(folder / noise_name(mask_name(pattern.acceleration))) as temporary:
            np.save(temporary, np.sqrt(np.maximum(pattern.variance, 0)).astype(np.float32))
    rows, columns = design.patterns[0].variance.shape
    if (shots := trajectory_of(design.settings, (rows, columns))) is not None:
        export_trajectory(shots, folder / CANDIDATES_FILE, (rows, columns), overwrite)
        for pattern in design.patterns:
            for suffix in (".csv", ".cfl"):
                path = _trajectory_path(folder, pattern.acceleration, suffix)
                export_trajectory(shots[..., pattern.mask.any(0)], path, (rows, columns), overwrite)
    return paths


def save_design_report(design: Design, exemplar: Scan, folder: Path) -> list[Path]:
    """A quick report: one exemplar, one penalty at its default λ, and two baselines."""
    rival = "variable-density" if design.settings.trajectory is None else "golden-angle"
    evaluation = evaluate(
        exemplar, design, penalties=["wavelet"], baselines=[rival, "uniform"], tune=False
    )
    return save_report(
        replace(evaluation, notes=(_OPTIMISTIC, *evaluation.notes)), folder, "Design"
    )


def _trajectory_path(folder: Path, acceleration: float, suffix: str) -> Path:
    return (folder / mask_name(acceleration).replace("mask", "trajectory")).with_suffix(suffix)
