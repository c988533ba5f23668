"""One call from files of any supported format to scans."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

from oedipus_jax._errors import InputError
from oedipus_jax._files import file_sha256
from oedipus_jax.data._bare import bare_source
from oedipus_jax.data._bart import bart_source
from oedipus_jax.data._calibrate import RawSlice, calibrate, compress_scan, crop_scan
from oedipus_jax.data._containers import (
    CONTAINERS,
    StoredArray,
    hdf5_arrays,
    open_arrays,
    open_hdf5,
)
from oedipus_jax.data._fastmri import fastmri_source, is_fastmri
from oedipus_jax.data._formats import detect_format, locate
from oedipus_jax.data._grid import find_acquired, has_gaps
from oedipus_jax.data._images import dicom_header, dicom_source, nifti_source
from oedipus_jax.data._ismrmrd import find_group, ismrmrd_source
from oedipus_jax.data._maps_file import maps_for_slice, open_maps
from oedipus_jax.data._options import LoadOptions, choose_slices
from oedipus_jax.data._prepared import prepared_source
from oedipus_jax.data._scan import Scan
from oedipus_jax.data._source import MAGNITUDE_NOTE, Source, reading
from oedipus_jax.data._twix import twix_source

_SCAN_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".mrd", ".cfl", ".dat", ".nii", ".nii.gz")
_DESIGN_OUTPUT = re.compile(r"(mask|noise|trajectory)_R[\d.]+\.\w+|candidates\.cfl")


def load_scans(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    options: LoadOptions | None = None,
    *,
    allow_undersampled: bool = False,
) -> list[Scan]:
    """Read scans from files or folders: by default the middle slice of each file.

    An .npz with `image` is taken as it stands. Raw data is whitened, compressed and given ESPIRiT
    maps and a SENSE image. `Scan.notes` says what was assumed, and `options` overrides it.

    Args:
        paths: NumPy, MATLAB, BART, ISMRMRD, fastMRI, Siemens twix, NIfTI or DICOM files, or
            folders of them. In a folder, each DICOM series counts as one file.
        options: which slices to take, and how to read bare arrays.
        allow_undersampled: also accept scans that can be reconstructed but not designed from.
    """
    options = options or LoadOptions()
    given = [locate(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not given:
        raise InputError("No input was given. Name a file or a folder.")
    maps_path = None if options.maps is None else locate(options.maps)
    scans: list[Scan] = []
    with ExitStack() as stack:
        maps = None
        if maps_path is not None:
            with reading(maps_path):
                maps = open_maps(maps_path, options, stack)
        for path in dict.fromkeys(given):
            for files in _folder_inputs(path, maps_path) if path.is_dir() else [[path]]:
                with reading(files[0] if len(files) == 1 else path):
                    scans += _read_scans(files, maps, options, allow_undersampled)
    return scans


def _folder_inputs(folder: Path, maps_path: Path | None) -> list[list[Path]]:
    """The scans directly in a folder: single files, and the files of each DICOM series."""
    inputs: dict[object, list[Path]] = {}
    with reading(folder):
        entries = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    if folder / "design.json" in entries:
        entries = [path for path in entries if not _DESIGN_OUTPUT.fullmatch(path.name)]
    entries = [path for path in entries if path.name != "checkpoint.npz"]
    for path in entries:
        with reading(path):
            if maps_path is not None and path.samefile(maps_path):
                continue
            if path.name.lower().endswith(_SCAN_SUFFIXES):
                inputs[path] = [path]
            elif path.stat().st_size and detect_format(path) == "dicom":
                header = dicom_header(path)
                if "Rows" in header or path.suffix:  # a DICOMDIR is an index, not an image
                    inputs.setdefault(header.get("SeriesInstanceUID"), []).append(path)
    if not inputs:
        raise InputError(
            f"{folder} holds no scans. Name the folder that the files are directly in."
        )
    return list(inputs.values())


def _open_source(files: list[Path], options: LoadOptions, stack: ExitStack) -> Source:
    path = files[0]
    kind = detect_format(path)
    if kind == "dicom":
        return dicom_source(files, options)
    if kind == "nifti":
        return nifti_source(path, options, stack)
    if kind == "twix":
        return twix_source(path, options, stack)
    if kind == "bart":
        return bart_source(path, options)
    if kind == "hdf5":
        file = open_hdf5(path, stack)
        if (group := find_group(file)) is not None:
            return ismrmrd_source(group, options)
        if is_fastmri(file) and options.variable is None:
            return fastmri_source(file, options)
        return bare_source(hdf5_arrays(file), options)
    if kind not in CONTAINERS:
        raise InputError(
            "Its content is not that of a scan. Give NumPy, MATLAB, BART, ISMRMRD, fastMRI, "
            "Siemens twix, NIfTI or DICOM data."
        )
    arrays = open_arrays(path, kind, options, stack)
    if kind == "npz" and "image" in arrays and options.variable is None:
        return prepared_source(arrays, options)
    return bare_source(arrays, options)


def _with_maps(
    source: Source, index: int, maps: StoredArray | None, options: LoadOptions
) -> RawSlice | Scan:
    found = source.read(index)
    maps = maps or source.maps
    if maps is None:
        return found
    grid = found.shape if isinstance(found, Scan) else found.kspace.shape[1:]
    shape = (None if found.kspace is None else len(found.kspace), *grid)
    notes = [note for note in found.notes if note != MAGNITUDE_NOTE]
    supplied = maps_for_slice(maps, source, index, shape, options)
    return replace(found, maps=supplied, notes=(*notes, "Used the coil maps supplied."))


def _refuse_undersampled(found: RawSlice | Scan) -> None:
    acquired = found.acquired
    if acquired is None and isinstance(found, RawSlice):
        acquired = find_acquired(found.kspace)
    if acquired is not None and has_gaps(acquired):
        raise InputError(
            f"The scan is undersampled: {acquired.mean():.1%} of all its k-space was acquired. "
            "Give a fully sampled one; `oedipus recon` can reconstruct this one."
        )


def _digest(files: list[Path]) -> str:
    """A file's digest, or one for a whole series, so that its slices are known to belong."""
    digests = sorted(map(file_sha256, files))
    return digests[0] if len(files) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()


def _read_scans(
    files: list[Path], maps: StoredArray | None, options: LoadOptions, allow_undersampled: bool
) -> Iterator[Scan]:
    digest = cache(lambda: _digest(files))
    with ExitStack() as stack:
        source = _open_source(files, options, stack)
        for index in choose_slices(source.count, options):
            found = _with_maps(source, index, maps, options)
            if not allow_undersampled:
                _refuse_undersampled(found)
            if isinstance(found, Scan):
                scan = crop_scan(found, options.matrix or found.shape)
                scan = compress_scan(scan, options.coils or scan.coils)
            else:
                scan = calibrate(found, options.coils, options.matrix)
            path = source.files[index] if source.files else files[0]
            name, notes = path.name, [*source.notes, *scan.notes]
            if source.count > 1:
                name += f"[{index}]"
                notes.append(f"Slice {index} of 0 to {source.count - 1} (--slices, --spread).")
            if scan.acquired is not None:
                notes.append(f"{1 - scan.sampled_fraction:.1%} of k-space was never acquired.")
            yield replace(scan, name=name, sha256=digest(), notes=tuple(dict.fromkeys(notes)))
