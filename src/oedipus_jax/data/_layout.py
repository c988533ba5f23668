"""Which axis of a bare array is which."""

from dataclasses import dataclass, replace

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data._containers import StoredArray
from oedipus_jax.data._grid import to_kspace
from oedipus_jax.data._guess import guess_domain, is_frequency_axis, shared_anatomy
from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data._scan import checked_complex

_SAME_SLICE = 0.6  # `shared_anatomy` above which an axis holds coils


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
    for flag in ("coil", "slice", "readout"):
        axis = getattr(options, f"{flag}_axis")
        if axis is not None:
            if not -len(shape) <= axis < len(shape) or axis % len(shape) in axes:
                raise InputError(
                    f"--{flag}-axis {axis} is not a free axis of an array of shape {shape}. "
                    f"Give each flag its own axis, from 0 to {len(shape) - 1}."
                )
            axis %= len(shape)
        axes.append(axis)
    return axes


def _ambiguous(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"Cannot tell what the axes of an array of shape {shape} hold. Name them with "
        "--coil-axis and --slice-axis, or --readout-axis for 3D k-space."
    )


def _extra_axes(shape: tuple[int, ...], free: list[int], block: np.ndarray) -> list[int]:
    """Those of the `free` axes that are neither rows nor columns."""
    frequency = [axis for axis in free if np.iscomplexobj(block) and is_frequency_axis(block, axis)]
    by_size = sorted(free, key=shape.__getitem__)
    if len(frequency) >= 3:
        plane = frequency[-2:]
    elif 2 * shape[by_size[-3]] <= shape[by_size[-2]] and shape[by_size[-3]] <= 16:
        plane = by_size[-2:]
    elif len(frequency) == 2:
        plane = frequency
    else:
        ends = (free[:2], free[-2:])
        square = [pair for pair in ends if shape[pair[0]] == shape[pair[1]]]
        if len(square) == 1:
            plane = square[0]
        elif 1.5 * shape[by_size[-3]] <= shape[by_size[-2]]:
            plane = by_size[-2:]
        else:
            raise _ambiguous(shape)
    return [axis for axis in free if axis not in plane]


def _sample(array: StoredArray, options: LoadOptions, named: list[int | None]) -> np.ndarray:
    """Enough of the array to judge its axes by: all of it, unless it is large."""
    if np.prod(array.shape, dtype=float) < 2e7:
        return array.read(options)
    # Only the middle of the slices, or else of the longest axis, which is rows or a readout.
    axis = named[1] if named[1] is not None else int(np.argmax(array.shape))
    return array.read(options, {axis: array.shape[axis] // 2})


def _coil_score(array: StoredArray, layout: Layout, options: LoadOptions) -> float:
    """The evidence that `layout.coil` holds coils, taken from the middle slice."""
    fixed = {} if layout.slices is None else {layout.slices: array.shape[layout.slices] // 2}
    block = arrange(array.read(options, fixed), layout.coil, layout.rows, layout.columns)
    data = checked_complex(block, "the data")
    domain = options.domain or guess_domain(data)
    return (
        1.0 if domain is None else shared_anatomy(data if domain == "kspace" else to_kspace(data))
    )


def find_layout(array: StoredArray, options: LoadOptions) -> Layout:
    """The flags first, then the array's shape and values; never a coin toss."""
    shape = array.shape
    coil, slices, readout = named = _given_axes(shape, options)
    free = [axis for axis, n in enumerate(shape) if n > 1 and axis not in (coil, slices)]
    if len(free) < 2 or len(free) > 2 + (coil is None) + (slices is None):
        raise InputError(
            f"An array of shape {shape} is not rows and columns, with or without coils and slices. "
            "Check the axis flags, or save one contrast or time frame on its own."
        )
    extra: list[int] = []
    if len(free) > 2:
        block = _sample(array, options, named)
        block = checked_complex(block, "the data") if array.dtype.kind == "c" else block
        large = [axis for axis in free if block.shape[axis] == 1]
        spatial = [a for a in free if a in large or is_frequency_axis(block, a)]
        may_be_volume = slices is None and options.domain != "image" and array.dtype.kind == "c"
        if may_be_volume and coil is not None and readout is not None:
            spatial = free
        if may_be_volume and len(spatial) == 3:
            readout = spatial[0] if readout is None else readout
            if readout not in spatial:
                raise _ambiguous(shape)
            rows, columns = (axis for axis in spatial if axis != readout)
            coil = next((axis for axis in free if axis not in spatial), coil)
            return Layout(rows, columns, coil, readout=readout)
        extra = _extra_axes(shape, free, block)
    rows, columns = (axis for axis in free if axis not in extra)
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
        scores = [_coil_score(array, choice, options) for choice in choices]
        if 1 - max(scores) >= 0.5 * (1 - min(scores)):
            raise _ambiguous(array.shape)
        return choices[int(np.argmax(scores))]
    as_coils, as_slices = replace(layout, coil=extra[0]), replace(layout, slices=extra[0])
    if layout.slices is not None:
        return as_coils
    if layout.coil is not None or array.dtype.kind != "c":
        return as_slices
    return as_coils if _coil_score(array, as_coils, options) > _SAME_SLICE else as_slices
