"""Exporting a mask file with what its design knows: its geometry, centre or trajectory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data import export_mask, export_trajectory, read_trajectory
from oedipus_jax.data._grid import as_shape
from oedipus_jax.data.read import header_numbers, open_mask
from oedipus_jax.studies.evaluation import (
    CANDIDATES_FILE,
    GivenMask,
    Origin,
    given_masks,
    inherited_settings,
)
from oedipus_jax.studies.problem import mask_of, trajectory_of


def export_designed(
    source: Path,
    out: Path,
    matrix: tuple[int, int] | None,
    overwrite: bool,
    options: Mapping[str, Any],
) -> tuple[list[Path], tuple[str, ...]]:
    """The files of `export_mask`, or of `export_trajectory` for a mask of shots, and notes."""
    (mask,) = given_masks(source)
    designed = mask.origin.settings if mask.origin else {}
    if designed.get("trajectory") is not None:
        if options:
            unused = next(iter(options))
            raise InputError(f"{mask.name} selects non-Cartesian shots. Leave out `{unused}`.")
        shots, shape = _chosen_shots(mask, matrix)
        return export_trajectory(shots, out, shape, overwrite=overwrite), ()
    known: dict[str, Any] = {"mode": designed.get("mode")}
    if out.suffix.lower() == ".seq" and mask.origin:
        known |= {"calib": mask.origin.centre or None, "fov": _field_of_view(mask.origin)}
    grid, notes = open_mask(source, matrix, "centre" if mask.origin else None)
    return export_mask(grid, out, overwrite=overwrite, **known | dict(options)), notes


def _field_of_view(origin: Origin) -> tuple[float, ...] | None:
    """The first exemplar's, widened as a finer k-space grid widens it."""
    scan = next(iter(origin.record.inputs), {})
    if not scan.get("fov"):
        return None
    try:
        widening = np.divide(origin.settings.get("grid") or scan["shape"], scan["shape"])
        return tuple(np.multiply(scan["fov"], widening).tolist())
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The design in {origin.folder} has a damaged fov. Remove it.") from error


def _chosen_shots(
    mask: GivenMask, matrix: tuple[int, int] | None
) -> tuple[np.ndarray, tuple[int, int]]:
    """The trajectory that a designed mask of shots selects, and the size of its image."""
    folder = mask.origin.folder if mask.origin else None
    if folder is not None and (file := folder / CANDIDATES_FILE).is_file():
        shots: np.ndarray | None = read_trajectory(file)
        matrix = matrix or as_shape(header_numbers(file, "ImageShape"), f"The size in {file}")
    elif matrix is not None:
        shots = trajectory_of(inherited_settings([mask], [], ["trajectory"], {}), matrix)
    else:
        raise InputError(
            f"{mask.name} selects shots, and no {CANDIDATES_FILE} beside it gives the image's "
            "size. Give that with `matrix`."
        )
    assert shots is not None
    return shots[..., mask_of(mask.source, (shots.shape[1], shots.shape[2])).any(0)], matrix
