"""Reading sampling masks."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import as_shape
from oedipus_jax.data._options import FIXED_LIMITS, check_size
from oedipus_jax.data.read.files import (
    CONTAINERS,
    Row,
    StoredArray,
    detect_format,
    in_memory,
    locate,
    open_arrays,
    read_cfl,
    read_columns,
    read_rows,
    reading,
    to_number,
)


def checked_mask(values: ArrayLike) -> np.ndarray:
    """A boolean array of one or two axes, from zeros and ones."""
    array = np.asarray(values)
    mask = np.squeeze(array) if array.ndim > 2 else array
    if mask.dtype.kind not in "biufc" or mask.ndim not in (1, 2):
        raise InputError(
            f"The mask is {array.dtype} of shape {np.squeeze(array).shape}. "
            "Give zeros and ones, as (row, column) or with one value for each column."
        )
    if (other := mask[(mask != 0) & (mask != 1)]).size:
        raise InputError(
            f"The mask is not binary: it holds {other[0]:.3g}. Give only zeros and ones, "
            "not a density or an image."
        )
    if not mask.any():
        raise InputError("The mask is empty: it samples nothing. Mark the samples with ones.")
    return mask != 0


def read_mask(path: str | Path, shape: tuple[int, int] | None = None) -> np.ndarray:
    """Read a sampling mask.

    Args:
        path: a NumPy, MATLAB, HDF5, BART, PNG or CSV file.
        shape: (rows, columns) of the scan. A list of lines is repeated down the rows, and any
            other mismatch is refused.

    Returns:
        A centred boolean (row, column) mask. Without `shape`, a list of lines gives one axis.

    Example:
        >>> import numpy as np
        >>> from oedipus_jax.data import read_mask
        >>> np.save("lines.npy", [1, 0, 1, 1])
        >>> read_mask("lines.npy", (2, 4)).astype(int).tolist()
        [[1, 0, 1, 1], [1, 0, 1, 1]]
    """
    path = locate(path)
    shape = None if shape is None else as_shape(shape, "The shape")
    with reading(path):
        mask = checked_mask(_read_values(path, shape))
        if mask.shape == shape:
            return mask
        mask = mask.ravel() if 1 in mask.shape else mask
        if shape is None:
            return mask
        if mask.shape != shape[1:]:
            turned = mask.shape in (shape[::-1], shape[:1])
            raise InputError(
                f"The mask is {'x'.join(map(str, mask.shape))} but the scan {shape[0]}x{shape[1]}. "
                + (
                    "Transpose it: lines are columns."
                    if turned
                    else "Design it on the same grid, or crop the scan with `matrix`."
                )
            )
        return np.tile(mask, (shape[0], 1))


def _read_values(path: Path, shape: tuple[int, int] | None) -> np.ndarray:
    kind = detect_format(path)
    if kind == "bart":
        return in_memory(read_cfl(path)).read(FIXED_LIMITS)
    if kind == "picture":
        return _png_values(path)
    if kind == "text":
        rows = read_rows(path)
        columns = read_columns(rows, "ky", ("ky", "kz", "nx", "ny", "nz", "count"))
        return _grid_values(rows) if columns is None else _table_values(columns, shape)
    if kind not in CONTAINERS:
        raise InputError(
            "Its content is not that of a mask. Give .npy, .mat, .h5, .cfl, .png or .csv."
        )
    with ExitStack() as stack:
        return _named_values(open_arrays(path, kind, FIXED_LIMITS, stack))


def _named_values(arrays: dict[str, StoredArray]) -> np.ndarray:
    names = [name for name in arrays if "mask" in name.lower()] or list(arrays)
    if "mask" not in names and len(names) != 1:
        raise InputError(
            f"Cannot tell which of its arrays ({', '.join(names) or 'none'}) is the mask. "
            "Name it 'mask'."
        )
    values = arrays["mask" if "mask" in names else names[0]].read(FIXED_LIMITS)
    if values.ndim == 1 and "mask_shape" in arrays:  # our fastMRI-style list of lines
        rows = int(arrays["mask_shape"].read(FIXED_LIMITS)[0])
        check_size((rows, len(values)), FIXED_LIMITS)
        return np.tile(values, (rows, 1))
    return values


def _png_values(path: Path) -> np.ndarray:
    with warnings.catch_warnings(action="error"), Image.open(path) as picture:
        check_size(picture.size, FIXED_LIMITS)
        grey = np.asarray(picture if picture.mode.startswith("I") else picture.convert("L"))
    return grey / max(grey.max(), 1)


def _grid_values(rows: list[Row]) -> np.ndarray:
    """A grid of zeros and ones, below any title."""
    while rows and not any(re.match(r"\d|true$|false$", c.lower()) for c in rows[0].cells):
        rows = rows[1:]
    if not rows:
        raise InputError("It holds neither zeros and ones nor a column headed ky. Give either.")
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"Line {line} has {len(cells)} values, but line {rows[0].line} has "
                f"{len(rows[0].cells)}. Give rows of equal length."
            )
    return np.array([[to_number(cell, line) for cell in cells] for line, cells in rows])


def _table_values(columns: dict[str, np.ndarray], shape: tuple[int, int] | None) -> np.ndarray:
    """A list of phase encodings, on a grid of nx by ny by nz."""
    if any(np.any(values != np.rint(values)) for values in columns.values()):
        raise InputError("The table holds fractions. Give ky and kz as whole-number indices.")
    ky = columns["ky"].astype(int)
    kz = columns.get("kz", np.zeros_like(ky)).astype(int)
    if np.any(columns.get("count", len(ky)) != len(ky)):
        raise InputError(
            f"The table has {len(ky)} rows but its count column says {columns['count'][0]:.0f}. "
            "Export it again, or delete that column if you changed the rows on purpose."
        )
    if "ny" in columns:
        sizes = [np.unique(columns.get(name, 1)) for name in ("nx", "ny", "nz")]
        if any(len(size) > 1 or size[0] < 1 for size in sizes):
            raise InputError("Its nx, ny and nz differ between rows or are below 1. Correct them.")
        nx, ny, nz = (int(size[0]) for size in sizes)
    elif shape is None:
        raise InputError("The table does not give its grid. Add the columns ny and nz.")
    else:
        nx, ny, nz = (1, *shape) if kz.any() else (*shape, 1)
    check_size((nx, ny, nz), FIXED_LIMITS)
    if min(ky.min(), kz.min()) < 0:  # only offsets from the centre can be negative
        ky, kz = ky + ny // 2, kz + nz // 2
    if min(ky.min(), kz.min()) < 0 or ky.max() >= ny or kz.max() >= nz:
        raise InputError(f"The table reaches outside its {ny}x{nz} grid. Count ky and kz from 0.")
    mask = np.zeros((nx, ny, nz), bool)
    mask[:, ky, kz] = True
    return mask
