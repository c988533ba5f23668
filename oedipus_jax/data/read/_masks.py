"""Reading sampling masks."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import Shape, as_shape
from oedipus_jax.data._options import FIXED_LIMITS, LoadOptions, check_size
from oedipus_jax.data.read._mask_tables import grid_mask, table_mask
from oedipus_jax.data.read.axes import cornered_axes
from oedipus_jax.data.read.files import (
    CONTAINERS,
    StoredArray,
    detect_format,
    in_memory,
    locate,
    open_arrays,
    read_cfl,
    reading,
    split_choices,
)

_RINGING = 0.3  # of the contrast: JPEG blurs two tones by less


def checked_mask(values: ArrayLike) -> np.ndarray:
    """A boolean array of one or two axes, from zeros and ones."""
    array = np.asarray(values)
    mask = np.squeeze(array) if array.ndim > 2 else array
    if mask.dtype.kind not in "biufc" or mask.ndim not in (1, 2):
        raise InputError(
            f"The mask is {array.dtype} of shape {np.squeeze(array).shape}. "
            "Give zeros and ones, as (row, column) or with one value for each column."
        )
    mask = mask.real if np.array_equal(mask.real, mask.imag) else mask  # a one for each part
    top = max(mask.real.max(initial=0), 1)  # 255, say
    if (other := mask[(mask != 0) & (mask != top)]).size:
        raise InputError(
            f"The mask is not binary: it holds {other[0]:.3g}. Give only zeros and ones, "
            "not a density or an image."
        )
    if not mask.any():
        raise InputError("The mask is empty: it samples nothing. Mark the samples with ones.")
    return mask != 0


class MaskFile(NamedTuple):
    """A centred boolean mask, and what was assumed on the way from its file."""

    mask: np.ndarray
    notes: tuple[str, ...] = ()


def read_mask(
    path: str | Path, shape: tuple[int, int] | None = None, *, centring: str | None = None
) -> np.ndarray:
    """Read a sampling mask.

    Args:
        path: a NumPy, MATLAB, HDF5, BART, picture or text file. Of several masks in it,
            "masks.mat:name" takes the array of that name, and "masks.npy:2" one of a stack.
            A last ":centre" or ":corner" stands for `centring`.
        shape: (rows, columns) of the scan. A list of lines is repeated down the rows, and any
            other mismatch is refused.
        centring: where the file has the k-space origin: "centre" or "corner". By default the
            mask's dense spot decides, and a mask that looks inverted is refused.

    Returns:
        A centred boolean (row, column) mask. Without `shape`, a list of lines gives one axis.

    Example:
        >>> import numpy as np
        >>> from oedipus_jax.data import read_mask
        >>> np.save("lines.npy", [1, 0, 1, 1])
        >>> read_mask("lines.npy", (2, 4)).astype(int).tolist()
        [[1, 0, 1, 1], [1, 0, 1, 1]]
    """
    return open_mask(path, shape, centring).mask


def open_mask(path: str | Path, shape: Shape | None, centring: str | None = None) -> MaskFile:
    """`read_mask`, with notes."""
    file, choices = split_choices(locate(path))
    shape = None if shape is None else as_shape(shape, "The shape")
    LoadOptions(centring=centring)  # checks the word
    if choices and choices[-1] in ("centre", "corner"):
        centring = choices.pop()
    index = int(choices.pop()) if choices and choices[-1].isdecimal() else None
    with reading(file):
        stored = _stored(file, ":".join(choices), shape)
        values, notes = _one_of_stack(stored.values, index, shape), []
        if listed := _is_list(values):
            values, note = _from_list(values, shape, stored.first)
            notes.append(note)
        mask = _fitted(checked_mask(values), shape)
        if centring == "corner":
            axes = tuple(range(mask.ndim))
        else:
            axes = () if centring or stored.centred or listed else cornered_axes(mask)
    if mask.all():
        notes.append("It samples everything. If it should not, check how it marks the samples.")
    if axes:
        notes.append("Its origin was in the corner, and has been moved to the centre.")
    return MaskFile(np.fft.fftshift(mask, axes) if axes else mask, tuple(notes))


class _Stored(NamedTuple):
    values: np.ndarray
    centred: bool = False  # the format says where the origin is
    first: int = 0  # what the format's users count from


def _stored(path: Path, name: str, shape: Shape | None) -> _Stored:
    kind = detect_format(path)
    if name and kind not in ("npz", "mat", "mat73", "hdf5"):
        raise InputError(f"It has no named arrays. Leave out :{name}.")
    if kind == "bart":
        return _Stored(in_memory(read_cfl(path)).read(FIXED_LIMITS))
    if kind == "text":
        table = table_mask(path, shape)
        return _Stored(grid_mask(path, shape)) if table is None else _Stored(table, centred=True)
    if kind not in CONTAINERS:
        raise InputError(
            "Its content is not that of a mask. Give .npy, .mat, .h5, .cfl, .png, .tif or .csv."
        )
    with ExitStack() as stack:
        arrays = open_arrays(path, kind, FIXED_LIMITS, stack)
        if kind == "npz" and {"format", "shape", "data"} <= set(arrays):  # SciPy's sparse matrix
            check_size(tuple(arrays["shape"].read(FIXED_LIMITS)), FIXED_LIMITS)
            return _Stored(scipy.sparse.load_npz(path).toarray())
        values = arrays[_mask_name(arrays, name, path)].read(FIXED_LIMITS)
        if values.ndim == 1 and "mask_shape" in arrays:  # our fastMRI-style list of lines
            rows = int(arrays["mask_shape"].read(FIXED_LIMITS)[0])
            check_size((rows, len(values)), FIXED_LIMITS)
            values = np.tile(values, (rows, 1))
    values = _two_tones(values) if kind == "picture" else values
    return _Stored(values, "mask_shape" in arrays, int(kind in ("mat", "mat73")))


def _mask_name(arrays: dict[str, StoredArray], given: str, path: Path) -> str:
    names = [name for name, array in arrays.items() if math.prod(array.shape) > 1] or list(arrays)
    names = [name for name in names if "mask" in name.lower()] or names
    if (given or "mask") in arrays:
        return given or "mask"
    if given or len(names) != 1:
        raise InputError(
            f"Cannot tell which of its arrays ({', '.join(names) or 'none'}) is the mask. "
            f"Choose one, as in {path.name}:{names[0] if names else 'mask'}"
        )
    return names[0]


def _two_tones(grey: np.ndarray) -> np.ndarray:
    """The brighter of a picture's two tones, whatever its colours."""
    low, high = float(grey.min()), float(grey.max())
    if low == high:
        return grey > 0
    level = (grey - low) / (high - low)
    return level > 0.5 if np.all(np.abs(level - 0.5) > 0.5 - _RINGING) else level


def _one_of_stack(values: np.ndarray, index: int | None, shape: Shape | None) -> np.ndarray:
    """The mask that was chosen, or that all of a stack repeat, as for each coil."""
    values = np.squeeze(values) if values.ndim > 2 else values
    if values.ndim <= 2 and index is None:
        return values
    rank = max(min(values.ndim - 1, 2), 0)
    ends = values.shape[:rank], values.shape[values.ndim - rank :]
    leading = ends[1] == shape or (ends[0] != shape and math.prod(ends[1]) >= math.prod(ends[0]))
    stack = values.reshape(-1, *ends[1]) if leading else values.T.reshape(-1, *ends[0][::-1])
    if (index is None and np.any(stack != stack[:1])) or (index or 0) >= len(stack):
        raise InputError(
            f"It is a stack of {len(stack)} masks, of shape {values.shape}. Choose one by adding "
            f"its number to the file's name, from :0 to :{len(stack) - 1}."
        )
    return stack[index or 0] if leading else stack[index or 0].T


def _is_list(values: np.ndarray) -> bool:
    """Whether the values are indices: whole numbers in one row or column that never repeat."""
    flat = np.squeeze(values)
    if flat.ndim != 1 or flat.dtype.kind not in "iuf" or np.isin(flat, (0, 1)).all():
        return False
    return len(np.unique(flat)) == len(flat) and bool(np.all(np.rint(flat) == flat))


def _from_list(values: np.ndarray, shape: Shape | None, first: int) -> tuple[np.ndarray, str]:
    if shape is None:
        raise InputError("It lists lines by number, without their grid. Give that as `matrix`.")
    lines, columns = values.ravel().astype(int), shape[1]
    if lines.min() < 0:
        first, how = -(columns // 2), "the centre"
    else:
        first = 0 if lines.min() == 0 else 1 if lines.max() == columns else first
        how = str(first)
    if lines.min() < first or lines.max() - first >= columns:
        raise InputError(f"It lists lines beyond the {columns} of the scan. Count them from 0.")
    note = f"Took it as the numbers of {len(lines)} lines, counted from {how}."
    return np.isin(np.arange(columns) + first, lines), note


def _fitted(mask: np.ndarray, shape: Shape | None) -> np.ndarray:
    if mask.shape == shape:
        return mask
    mask = mask.ravel() if 1 in mask.shape else mask
    if shape is None:
        return mask
    if mask.shape[-1] != shape[1] or np.any(mask != np.atleast_2d(mask)[0]):
        turned = mask.shape in (shape[::-1], shape[:1])
        raise InputError(
            f"The mask is {'x'.join(map(str, mask.shape))} but the scan {shape[0]}x{shape[1]}. "
            + (
                "Transpose it: lines are columns."
                if turned
                else "Design it on the same grid, or crop the scan with `matrix`."
            )
        )
    return np.tile(np.atleast_2d(mask)[0], (shape[0], 1))  # lines fit a readout of any length
