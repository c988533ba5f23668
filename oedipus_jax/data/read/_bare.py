"""Arrays that come without a header: choosing one, and reading slices from it."""

import re
from dataclasses import replace

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import find_acquired, plane_weights, to_kspace
from oedipus_jax.data._options import LoadOptions, check_size, choose_frame
from oedipus_jax.data._raw import RawSlice
from oedipus_jax.data._scan import Scan, checked_complex
from oedipus_jax.data.read._source import NON_CARTESIAN, NonCartesianError, Source, image_scan
from oedipus_jax.data.read.axes import (
    Layout,
    arrange,
    find_layout,
    guess_domain,
    is_set_of_shots,
    peak_offset,
    peaks_at_edge,
    wraps_around,
)
from oedipus_jax.data.read.files import Index, StoredArray

MAPS_NAME = re.compile(r"sens(?!e_)|maps?$|csm|^mps$|^b1$", re.IGNORECASE)
TRAJECTORY_NAME = re.compile(r"traj|coord|^k$|^kloc", re.IGNORECASE)
_KSPACE_NAME = re.compile(r"k_?sp|k_?dat", re.IGNORECASE)
_SIDE_NAME = re.compile(r"mask(?!ed)|pattern|noise|acquired", re.IGNORECASE)
_SIGNED = 0.05  # of the peak: the ringing in a real image dips less far below zero
_AXIS_NAMES = {1: "rows", 2: "columns"}


def named_array(arrays: dict[str, StoredArray], name: str) -> StoredArray:
    """The array that `variable` names."""
    if name not in arrays:
        held = ", ".join(arrays) or "no named arrays"
        raise InputError(f"There is no array '{name}'; the file holds {held}. Correct `variable`.")
    return arrays[name]


def find_trajectory(arrays: dict[str, StoredArray], options: LoadOptions) -> str | None:
    """The name of an array of k-space positions, if the file has one beside its data."""
    for name, array in arrays.items():
        if len(arrays) > 1 and TRAJECTORY_NAME.search(name) and len(array.shape) > 1:
            # `k` is also a common name for Cartesian k-space, whose values are far from even.
            radius = np.abs(array.read(options))
            if name.lower() != "k" or 0 < radius.max() < 4 * radius.mean():
                return name
    return None


def _choose_variable(arrays: dict[str, StoredArray], options: LoadOptions) -> str:
    if options.variable is not None and "" not in arrays:
        named_array(arrays, options.variable)
        return options.variable
    if find_trajectory(arrays, options):
        raise NonCartesianError(NON_CARTESIAN)
    names = [
        name
        for name, array in arrays.items()
        if array.dtype.kind in "biufc" and sum(n >= 4 for n in array.shape) >= 2
    ]
    if not names:
        raise InputError("It holds no numeric array of 4x4 or more. Give an image or k-space.")
    names = [n for n in names if not (MAPS_NAME.search(n) or _SIDE_NAME.search(n))] or names
    names = [name for name in names if arrays[name].dtype.kind == "c"] or names
    names = [name for name in names if _KSPACE_NAME.search(name)] or names
    if len(names) > 1:
        raise InputError(f"Any of {', '.join(names)} could be the scan. Name one with `variable`.")
    return names[0]


def read_slice(array: StoredArray, layout: Layout, index: int, options: LoadOptions) -> np.ndarray:
    """One slice, or one plane of 3D k-space, as (coil, row, column)."""
    if layout.readout is None:
        block = array.read(options, {} if layout.slices is None else {layout.slices: index})
        return arrange(block, layout.coil, layout.rows, layout.columns)
    check_size((int(np.prod(array.shape, dtype=float)) // array.shape[layout.readout],), options)
    weights = plane_weights(array.shape[layout.readout], index)
    blocks = (array.read(options, {layout.columns: n}) for n in range(array.shape[layout.columns]))
    lines = [arrange(b, layout.coil, layout.rows, layout.readout) @ weights for b in blocks]
    return np.stack(lines, axis=-1)


def _centred(kspace: np.ndarray, centring: str | None, notes: list[str]) -> np.ndarray:
    """Move the k-space origin, and the object, to the middle of the grid."""
    for axis, label in _AXIS_NAMES.items():
        if centring == "corner" or (centring is None and peaks_at_edge(kspace, axis)):
            kspace = np.fft.fftshift(kspace, axis)
            notes.append(f"Moved the k-space origin from the edge to the centre of the {label}.")
        elif abs(offset := peak_offset(kspace, axis)) > 2:
            notes.append(f"The k-space peak is {offset:+d} {label} off centre, and was left there.")
        if centring != "centre" and wraps_around(kspace, axis):
            # As a phase ramp, the shift keeps never-acquired samples exactly zero.
            length = kspace.shape[axis]
            ramp = np.sqrt(length) * plane_weights(length, 0).conj()
            kspace = kspace * (ramp[:, None] if axis == 1 else ramp)
            notes.append(f"Shifted the image by half its {label}: the object lay across the edge.")
    return kspace


def _real_domain(data: np.ndarray) -> str | None:
    """Real values are an image, unless they swing about zero like one part of k-space."""
    signed = data.real.min() < -_SIGNED * data.real.max()
    return None if signed and guess_domain(data) == "kspace" else "image"


def _paired_as_complex(array: StoredArray) -> StoredArray:
    """A last axis of real and imaginary parts, the habit of PyTorch."""

    def fetch(index: Index) -> np.ndarray:
        return array.fetch((*index, 0)) + 1j * array.fetch((*index, 1))

    return StoredArray(array.shape[:-1], np.dtype(complex), fetch)


def _interpret(
    data: np.ndarray, stated: str | None, fallback: str | None, options: LoadOptions
) -> RawSlice | Scan:
    real = not np.iscomplexobj(data) or not data.imag.any()
    data = checked_complex(data, "the data", np.complex64)
    if not real and options.domain is None and is_set_of_shots(data):
        raise InputError(
            "Its energy peaks along one axis only, as for radial or spiral readouts. "
            "If it is Cartesian after all, set `domain=kspace` or `domain=image`."
        )
    domain = options.domain or stated or (_real_domain(data) if real else guess_domain(data))
    domain = domain or fallback
    if domain is None:
        raise InputError(
            "Cannot tell whether the array is k-space or an image. Set `domain=kspace` or "
            "`domain=image`."
        )
    if domain == "image":
        kspace = to_kspace(data)
        if len(data) == 1 and (real or find_acquired(kspace).all()):
            return image_scan(data[0].real if real else data[0])
        return RawSlice(kspace, notes=("Taken as images (`domain`).",))
    notes = ["Taken as k-space (`domain`, `centring`)."]
    return RawSlice(_centred(data, options.centring, notes), notes=tuple(notes))


def array_source(
    array: StoredArray,
    layout: Layout,
    options: LoadOptions,
    name: str = "",
    fallback: str | None = None,
) -> Source:
    """The slices of an array whose axes are known. `fallback` is the domain if none is evident."""
    stated = "kspace" if layout.readout is not None or _KSPACE_NAME.search(name) else None
    axis = layout.slices if layout.readout is None else layout.readout
    subject = f"'{name}' (`variable`)" if name else "an array"
    return Source(
        1 if axis is None else array.shape[axis],
        lambda i: _interpret(read_slice(array, layout, i, options), stated, fallback, options),
        (f"Read {subject} of shape {array.shape}: {layout.describe()}.",),
        shape=array.shape,
        layout=layout,
    )


def bare_source(arrays: dict[str, StoredArray], options: LoadOptions) -> Source:
    """The scan among a file's arrays, with the array called `maps` if there is one."""
    name = _choose_variable(arrays, options)
    choose_frame(1, options)
    array, notes = arrays[name], []
    if array.dtype.kind == "b":
        raise InputError("It holds only true and false, as a mask does. Give an image or k-space.")
    last = len(array.shape) - 1
    named = {options.coil_axis, options.slice_axis} & {last, -1}
    paired = array.dtype.kind in "if" and last > 1 and array.shape[last] == 2 and not named
    if paired and array.read(options, {0: array.shape[0] // 2, last: 1}).min() < 0:
        array = _paired_as_complex(array)
        notes.append("Took the last axis as real and imaginary parts.")
    source = array_source(array, find_layout(array, options), options, name)
    source = replace(source, notes=(*notes, *source.notes))
    if "maps" in arrays and name != "maps":
        return replace(source, maps=arrays["maps"])
    others = [other for other in arrays if other != name and MAPS_NAME.search(other)]
    if others and options.maps is None:
        note = f"'{others[0]}' was not used as coil maps; to use it, give this file as `maps`."
        return replace(source, notes=(*source.notes, note))
    return source
