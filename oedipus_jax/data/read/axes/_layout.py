"""Which axis of a bare array is which."""

import math
from dataclasses import dataclass, replace

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import to_kspace
from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data._scan import checked_complex
from oedipus_jax.data.read.axes._guess import fine_disagreement, guess_domain, is_frequency_axis
from oedipus_jax.data.read.files import StoredArray

_WHOLE = 20_000_000  # values up to which an array is read whole to judge its axes
_COIL_DETAIL = 3.2  # over the side, bounds `fine_disagreement` for real arrays; slices exceed it


@dataclass(frozen=True)
class Layout:
    """Axis numbers. With a `readout`, the array is 3D k-space to cut into planes along it."""

    rows: int
    columns: int
    coil: int | None = None
    slices: int | None = None
    readout: int | None = None

    def describe(self) -> str:
        roles = {
            "rows": self.rows,
            "columns": self.columns,
            "coils": self.coil,
            "slices": self.slices,
            "the readout of 3D k-space": self.readout,
        }
        return ", ".join(f"{role} on axis {n}" for role, n in roles.items() if n is not None)


def arrange(block: np.ndarray, *axes: int | None) -> np.ndarray:
    """The given axes in that order, None adding one of length 1. All others have length 1."""
    present = [axis for axis in axes if axis is not None]
    shape = [1 if axis is None else block.shape[axis] for axis in axes]
    return np.moveaxis(block, present, range(len(present))).reshape(shape)


def _given_axes(shape: tuple[int, ...], options: LoadOptions) -> list[int | None]:
    axes: list[int | None] = []
    for role in ("coil", "slice", "readout"):
        axis = getattr(options, f"{role}_axis")
        if axis is not None:
            if not -len(shape) <= axis < len(shape) or axis % len(shape) in axes:
                raise InputError(
                    f"`{role}_axis={axis}` is not a free axis of an array of shape {shape}. "
                    f"Give each option its own axis, from 0 to {len(shape) - 1}."
                )
            axis %= len(shape)
        axes.append(axis)
    return axes


def _ambiguous(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"Cannot tell what the axes of an array of shape {shape} hold. Name them with "
        "`coil_axis` and `slice_axis`, or `readout_axis` for 3D k-space."
    )


def _frequency_axes(
    array: StoredArray, free: list[int], slices: int | None, options: LoadOptions
) -> list[int]:
    """Those of the `free` axes that look like axes of k-space."""
    if array.dtype.kind != "c" or options.domain == "image":
        return []
    size = math.prod(array.shape)
    if size <= _WHOLE and 16 * size <= 1e9 * options.max_gb:
        block = checked_complex(array.read(options), "the data", np.complex64)
        return [axis for axis in free if is_frequency_axis(block, axis)]
    # Of a large array, read the middle of one axis, and a line along it through the peak.
    cut = int(np.argmax(array.shape)) if slices is None else slices
    block = checked_complex(
        array.read(options, {cut: array.shape[cut] // 2}), "the data", np.complex64
    )
    peak = np.unravel_index(np.abs(block).argmax(), block.shape)
    line = array.read(options, {axis: int(i) for axis, i in enumerate(peak) if axis != cut})
    return [axis for axis in free if is_frequency_axis(line if axis == cut else block, axis)]


def _plane_axes(
    array: StoredArray, free: list[int], frequency: list[int], options: LoadOptions
) -> list[int]:
    """The two of the `free` axes that are rows and columns."""
    shape = array.shape
    *_, third, second, first = sorted(free, key=shape.__getitem__)
    if len(frequency) >= 3:
        return frequency[-2:]
    if 2 * shape[third] <= shape[second] and shape[third] <= 16:
        return sorted((second, first))
    if len(frequency) == 2:
        return frequency
    if array.dtype.kind == "c" and sum(n > 1 for n in shape) == 3:  # perhaps many coil images
        a, b, c = free
        best = _best_for_coils(array, [Layout(b, c, coil=a), Layout(a, b, coil=c)], options)
        if best is not None:
            return [best.rows, best.columns]
    if 1.5 * shape[third] <= shape[second]:
        return sorted((second, first))
    square = [pair for pair in (free[:2], free[-2:]) if shape[pair[0]] == shape[pair[1]]]
    if len(square) != 1:
        raise _ambiguous(shape)
    return square[0]


def _doubt(array: StoredArray, layout: Layout, options: LoadOptions) -> float:
    """The evidence in the middle slice against coils on `layout.coil`; above 1 it is strong."""
    fixed = {} if layout.slices is None else {layout.slices: array.shape[layout.slices] // 2}
    block = arrange(array.read(options, fixed), layout.coil, layout.rows, layout.columns)
    data = checked_complex(block, "the data", np.complex64)
    domain = options.domain or guess_domain(data)
    if domain is None:
        return 0.0
    # On a coarse grid, even sensitivities change from one pixel to the next.
    tolerance = _COIL_DETAIL / min(*data.shape[1:], 64)
    return fine_disagreement(data if domain == "kspace" else to_kspace(data)) / tolerance


def _best_for_coils(
    array: StoredArray, choices: list[Layout], options: LoadOptions
) -> Layout | None:
    """The one of two layouts whose coil axis is clearly the more plausible."""
    doubts = [_doubt(array, choice, options) for choice in choices]
    clear = min(doubts) < 1 and max(doubts) > 0.1 + 2 * min(doubts)
    return choices[int(np.argmin(doubts))] if clear else None


def find_layout(array: StoredArray, options: LoadOptions) -> Layout:
    """The options first, then the array's shape and values; never a coin toss."""
    shape = array.shape
    coil, slices, readout = _given_axes(shape, options)
    free = [axis for axis, n in enumerate(shape) if n > 1 and axis not in (coil, slices)]
    if len(free) < 2 or len(free) > 2 + (coil is None) + (slices is None):
        raise InputError(
            f"An array of shape {shape} is not rows and columns, with or without coils and slices. "
            "Check `coil_axis` and `slice_axis`, or save one contrast or time frame on its own."
        )
    rows, columns = free[:2]
    if len(free) > 2:
        spatial = _frequency_axes(array, free, slices, options)
        if coil is not None and readout is not None and options.domain != "image":
            spatial = free
        if slices is None and len(spatial) == 3:
            readout = spatial[0] if readout is None else readout
            if readout not in spatial:
                raise _ambiguous(shape)
            rows, columns = (axis for axis in spatial if axis != readout)
            coil = next((axis for axis in free if axis not in spatial), coil)
            return Layout(rows, columns, coil, readout=readout)
        rows, columns = _plane_axes(array, free, spatial, options)
    extra = [axis for axis in free if axis not in (rows, columns)]
    if readout == columns:
        rows, columns = columns, rows
    elif readout not in (None, rows):
        raise _ambiguous(shape)
    return _assign(array, Layout(rows, columns, coil, slices), extra, options)


def _assign(array: StoredArray, layout: Layout, extra: list[int], options: LoadOptions) -> Layout:
    """Decide which of the `extra` axes hold coils and which slices."""
    if not extra:
        return layout
    if len(extra) == 2:
        choices = [replace(layout, coil=a, slices=b) for a, b in (extra, extra[::-1])]
        if (best := _best_for_coils(array, choices, options)) is None:
            raise _ambiguous(array.shape)
        return best
    as_coils, as_slices = replace(layout, coil=extra[0]), replace(layout, slices=extra[0])
    if layout.slices is not None:
        return as_coils
    if layout.coil is not None or array.dtype.kind != "c":
        return as_slices
    return as_coils if _doubt(array, as_coils, options) < 1 else as_slices
