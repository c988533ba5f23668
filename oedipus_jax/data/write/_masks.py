"""Writing a mask for other programs and for the scanner."""

from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io
from numpy.typing import ArrayLike
from PIL import Image

from oedipus_jax._errors import InputError
from oedipus_jax._files import atomic_path, check_writable
from oedipus_jax.data.read import cfl_pair, checked_mask
from oedipus_jax.data.write._cfl import write_cfl
from oedipus_jax.data.write._pulseq import Protocol, write_sequence
from oedipus_jax.data.write._schedule import Schedule, make_schedule
from oedipus_jax.data.write._table import write_table

MASK_FORMATS = ("npy", "cfl", "mat", "h5", "png", "csv", "seq")
_ALIASES = {"hdr": "cfl", "hdf5": "h5"}


def _write_fastmri(stream: IO[bytes], mask: np.ndarray, schedule: Schedule) -> None:
    centre = 0
    while schedule.has_full_centre(centre + 1):
        centre += 1
    with h5py.File(stream, "w") as file:
        file["mask"] = (mask.any(axis=0) if schedule.is_lines else mask).astype(np.float32)
        file["mask_shape"] = mask.shape
        file.attrs["acceleration"] = np.prod(schedule.size[1:]) / len(schedule.encodings)
        file.attrs["num_low_frequency"] = centre
        file.attrs["format_version"] = 1


def _write_array(path: Path, kind: str, mask: np.ndarray, schedule: Schedule) -> None:
    with atomic_path(path) as temporary, temporary.open("w+b") as stream:
        if kind == "npy":
            np.save(stream, mask)
        elif kind == "mat":
            scipy.io.savemat(stream, {"mask": mask})
        elif kind == "png":
            Image.fromarray(mask.astype(np.uint8) * 255).save(stream, "PNG")
        else:
            _write_fastmri(stream, mask, schedule)


def export_mask(
    mask: ArrayLike,
    path: str | Path,
    *,
    order: str = "linear",
    overwrite: bool = False,
    mode: str | None = None,
    fov: float | tuple[float, float] | None = None,
    calib: int | None = None,
    readout: int | None = None,
    thickness: float | None = None,
    flip_angle: float | None = None,
    tr: float | None = None,
) -> list[Path]:
    """Write a centred (row, column) mask for another program or for the scanner.

    Args:
        mask: zeros and ones. One axis is a list of lines.
        path: the file. Its suffix picks the format: npy, cfl, mat, h5, png, csv or seq.
        order: "linear" or "centre-out", for the formats that have an order: csv and seq.
        overwrite: whether to replace an existing file.
        mode: "lines" (2D) or "points" (3D, with ky along the rows and kz along the columns).
            By default a mask of whole columns is lines.
        fov: seq only, like all below. Metres along the rows and the columns; 0.256 by default.
        calib: width of the fully sampled centre to label as calibration data.
        readout: samples in a readout. By default the mask's rows, or its longer side for points.
        thickness: of a 2D slice, in metres; 0.005 by default.
        flip_angle: in degrees; 10 by default.
        tr: repetition time in seconds; the shortest possible by default.

    Returns:
        The files written: two for BART, and otherwise one.

    Example:
        >>> import numpy as np
        >>> from oedipus_jax.data import export_mask
        >>> [file.name for file in export_mask(np.eye(8), "pattern.cfl", overwrite=True)]
        ['pattern.cfl', 'pattern.hdr']
    """
    path, grid = Path(path).expanduser(), np.atleast_2d(checked_mask(mask))
    kind = path.suffix.lower().lstrip(".")
    kind = _ALIASES.get(kind, kind)
    if kind not in MASK_FORMATS:
        raise InputError(
            f"Cannot export to {path.name!r}. "
            f"Use one of the suffixes {', '.join('.' + name for name in MASK_FORMATS)}."
        )
    schedule = make_schedule(grid, order, mode)
    protocol = Protocol(fov, calib, readout, thickness, flip_angle, tr)
    if kind != "seq" and protocol != Protocol():
        given = ", ".join(
            f"`{name}`" for name, value in vars(protocol).items() if value is not None
        )
        raise InputError(f"Only a Pulseq sequence has a use for {given}. Export to .seq instead.")
    if kind not in ("csv", "seq") and order != "linear":
        raise InputError(f"A .{kind} file keeps no order. Export to .csv or .seq instead.")
    files = cfl_pair(path) if kind == "cfl" else [path]
    check_writable(files, overwrite)
    if kind == "seq":
        write_sequence(path, schedule, protocol)
    elif kind == "cfl":
        write_cfl(path, grid.reshape(schedule.size))
    elif kind == "csv":
        facts = (*schedule.size, len(schedule.encodings))
        rows = ((n, ky, kz, *facts) for n, (ky, kz) in enumerate(schedule.encodings.tolist()))
        write_table(path, ("order", "ky", "kz", "nx", "ny", "nz", "count"), rows)
    else:
        _write_array(path, kind, grid, schedule)
    return files
