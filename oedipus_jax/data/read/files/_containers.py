"""Named arrays in NumPy, MATLAB and plain HDF5 files, read only when and where asked."""

import math
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from oedipus_jax._errors import InputError
from oedipus_jax.data._options import LoadOptions, check_size
from oedipus_jax.data.read.files._damage import check_complete

CONTAINERS = ("npy", "npz", "mat", "mat73", "hdf5")
Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class StoredArray:
    """An array in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], Any]

    def read(self, options: LoadOptions, fixed: dict[int, int] | None = None) -> np.ndarray:
        """The array, with each axis in `fixed` cut to the one index given (and kept)."""
        fixed = fixed or {}
        shape = tuple(1 if axis in fixed else n for axis, n in enumerate(self.shape))
        check_size(shape, options)
        index = tuple(fixed.get(axis, slice(None)) for axis in range(len(shape)))
        return np.array(self.fetch(index)).reshape(shape)


def in_memory(array: np.ndarray) -> StoredArray:
    """Wrap an array, or a memory map."""
    return StoredArray(array.shape, array.dtype, array.__getitem__)


def open_arrays(
    path: Path, kind: str, options: LoadOptions, stack: ExitStack
) -> dict[str, StoredArray]:
    """The arrays of a file in one of the `CONTAINERS` formats; `stack` closes it."""
    if kind == "npy":
        with path.open("rb") as stream:
            if _npy_header(stream, path.stat().st_size)[1].hasobject:
                raise InputError("It holds pickled objects. Save plain arrays with numpy.savez.")
        return {"": in_memory(np.load(path, mmap_mode="r", allow_pickle=False))}
    if kind == "npz":
        return dict(_npz_arrays(stack.enter_context(zipfile.ZipFile(path)), options))
    if kind == "mat":
        return _matlab_arrays(path, options)
    return hdf5_arrays(open_hdf5(path, stack), reverse=kind == "mat73")


def _npy_header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if not dtype.hasobject:
        check_complete(math.prod(shape) * dtype.itemsize, size - stream.tell())
    return shape, dtype


def _npz_arrays(
    archive: zipfile.ZipFile, options: LoadOptions
) -> Iterator[tuple[str, StoredArray]]:
    def stored(member: zipfile.ZipInfo) -> StoredArray:
        with archive.open(member) as stream:
            shape, dtype = _npy_header(stream, member.file_size)

        @cache
        def whole() -> np.ndarray:  # a compressed member cannot be read in parts
            check_size((member.file_size // 16,), options)
            with archive.open(member) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        return StoredArray(shape, dtype, lambda index: whole()[index])

    for member in archive.infolist():
        if member.filename.endswith(".npy") and not (array := stored(member)).dtype.hasobject:
            yield member.filename.removesuffix(".npy"), array


def _matlab_arrays(path: Path, options: LoadOptions) -> dict[str, StoredArray]:
    """MATLAB v5 to v7. Fields of structs are named `struct.field`."""

    def flatten(name: str, value: object) -> Iterator[tuple[str, StoredArray]]:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from flatten(f"{name}.{field}", value[field].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            yield name, in_memory(value)

    size = path.stat().st_size
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        layout = "<II" if stream.read(128)[126:] == b"IM" else ">II"
        while len(tag := stream.read(8)) == 8:
            check_complete(stream.seek(struct.unpack(layout, tag)[1], 1), size)
        check_size((size // 16,), options)
        for _, shape, _ in scipy.io.whosmat(stream):
            check_size(shape, options)
        variables = scipy.io.loadmat(stream)
    named = (item for item in variables.items() if not item[0].startswith("__"))
    return dict(pair for name, value in named for pair in flatten(name, value))


def open_hdf5(path: Path, stack: ExitStack) -> h5py.File:
    """Open read-only and without a lock, which read-only and network folders refuse."""
    return stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))


def hdf5_arrays(file: h5py.File, reverse: bool = False) -> dict[str, StoredArray]:
    """The numeric datasets. MATLAB v7.3 stores its axes in `reverse`."""
    arrays = {}

    def visit(name: str, node: object) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or not node.shape:
            return
        compound = node.dtype.names == ("real", "imag")
        if not compound and node.dtype.kind not in "biufc":
            return

        def fetch(index: Index) -> np.ndarray:
            check_stored(node)
            values = node[index[::-1]].T if reverse else node[index]
            return values["real"] + 1j * values["imag"] if compound else values

        shape = node.shape[::-1] if reverse else node.shape
        dtype = np.dtype(complex) if compound else node.dtype
        arrays[name.replace("/", ".") if reverse else name] = StoredArray(shape, dtype, fetch)

    file.visititems(visit)
    return arrays


def check_stored(dataset: h5py.Dataset) -> None:
    """Refuse a dataset whose values were never written, or lie in other files."""
    if dataset.external or dataset.is_virtual:
        raise InputError("Its data lies in other files. Save a self-contained copy.")
    if dataset.size and not dataset.id.get_storage_size():
        check_complete(dataset.size * dataset.dtype.itemsize, 0)
