"""Reconstructed images: NIfTI and DICOM."""

import gzip
import math
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from oedipus_jax._errors import InputError, import_extra
from oedipus_jax.data._options import LoadOptions, check_size, choose_frame
from oedipus_jax.data._scan import Scan
from oedipus_jax.data.read._source import Source, field_of_view, image_scan, unused_flags
from oedipus_jax.data.read.files import check_complete

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def _oriented(image: np.ndarray, spacing: list[float], transpose: bool) -> Scan:
    """The scan with its readout along the rows. `spacing` is in millimetres."""
    step = -1 if transpose else 1
    fov = field_of_view(*[n * size for n, size in zip(image.shape, spacing, strict=True)][::step])
    scan = image_scan(image.T if transpose else image, fov)
    note = ("Transposed, so that the readout runs along the rows (`readout_axis`).",)
    return replace(scan, notes=scan.notes + note) if transpose else scan


def _checked_axis(option: str, given: int | None, allowed: list[int], rank: int) -> int | None:
    axis = given + rank if given is not None and given < 0 else given
    if axis is not None and axis not in allowed:
        raise InputError(f"`{option}` is {given}. For this file, choose from {allowed}.")
    return axis


def nifti_source(path: Path, options: LoadOptions, stack: ExitStack) -> Source:
    """The slices of a single-file NIfTI-1 or NIfTI-2 volume, gzipped or not."""
    nibabel = import_extra("nibabel", "formats")
    stream: Any = stack.enter_context(path.open("rb"))
    if compressed := stream.peek(2).startswith(b"\x1f\x8b"):
        stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
    start = stream.read(348)
    if start[4:7] != b"n+2" and start[344:347] != b"n+1":
        raise InputError("This gzip file is not NIfTI. Unpack it first.")
    volume = (nibabel.Nifti2Image if start[4:7] == b"n+2" else nibabel.Nifti1Image).from_stream(
        stream
    )
    header, voxels = volume.header, volume.dataobj
    if not compressed:
        claimed = voxels.offset + math.prod(volume.shape) * voxels.dtype.itemsize
        check_complete(claimed, path.stat().st_size)
    shape = (*volume.shape, 1, 1)[: max(3, len(volume.shape))]
    readout, _, stated = header.get_dim_info()
    given = _checked_axis("slice_axis", options.slice_axis, [0, 1, 2], len(volume.shape))
    flat = shape.index(1) if 1 in shape[:3] else None
    axis = next(a for a in (given, flat, stated, 2) if a is not None)
    plane = [a for a in range(3) if a != axis]
    given = _checked_axis("readout_axis", options.readout_axis, plane, len(volume.shape))
    readout = readout if given is None else given
    check_size(tuple(shape[a] for a in plane), options)
    frame, note = choose_frame(math.prod(shape[3:]), options)
    unit = _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)

    def read(index: int) -> Scan:
        where = [index if a == axis else slice(None) for a in range(3)]
        rest = np.unravel_index(frame, shape[3:], order="F") if shape[3:] else ()
        image = np.asarray(voxels.reshape(shape)[(*where, *map(int, rest))])
        return _oriented(
            image, [unit * header["pixdim"][a + 1] for a in plane], readout == plane[1]
        )

    notes = (f"Read a volume of shape {shape} with slices on axis {axis} (`slice_axis`).", *note)
    unused = unused_flags(options, "slice_axis", "readout_axis", "frame")
    return Source(shape[axis], read, notes + unused)


def dicom_header(path: Path) -> Any:
    """A DICOM file without its pixels."""
    pydicom = import_extra("pydicom", "formats")
    with warnings.catch_warnings(action="ignore"):  # pydicom's warnings quote header values
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        for _ in header.iterall():  # values are parsed on first use
            pass
    return header


def slice_position(header: Any) -> tuple[float, int]:
    """A key that sorts the files of a series along the slice normal."""
    orientation, position = (
        header.get("ImageOrientationPatient"),
        header.get("ImagePositionPatient"),
    )
    number = int(header.get("InstanceNumber") or 0)
    if not orientation or not position:
        return 0.0, number
    normal = np.cross(*np.array(orientation, float).reshape(2, 3))
    return float(normal @ np.array(position, float)), number


def _nested(header: Any, keyword: str) -> Any:
    """An attribute's first value at any depth: multi-frame files keep theirs in sequences."""
    return header.get(keyword) or next(
        (element.value for element in header.iterall() if element.keyword == keyword), None
    )


def _dicom_slice(path: Path, header: Any, frame: int, options: LoadOptions) -> Scan:
    if "Rows" not in header or header.get("SamplesPerPixel", 1) != 1:
        raise InputError("It holds no greyscale DICOM image. Give an MR image.")
    if "MOSAIC" in (header.get("ImageType") or ()):
        raise InputError("It is a mosaic of many slices. Convert it to NIfTI first.")
    check_size((header.Rows, header.Columns), options)
    syntax = header.file_meta.get("TransferSyntaxUID")
    if syntax is not None and not syntax.is_compressed and not syntax.is_deflated:
        pixels = header.Rows * header.Columns * int(header.get("NumberOfFrames") or 1)
        check_complete(pixels * header.BitsAllocated // 8, path.stat().st_size)
    pydicom = import_extra("pydicom", "formats")
    with warnings.catch_warnings(action="ignore"):
        dataset = pydicom.dcmread(path, force=True)
        # Without a file header, DICOM's default encoding applies.
        dataset.file_meta.TransferSyntaxUID = syntax or pydicom.uid.ImplicitVRLittleEndian
        try:
            image = pydicom.pixels.pixel_array(dataset, index=frame).astype(float)
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(
                "Its pixels are compressed in a way that pydicom cannot decode here. "
                "Export it uncompressed, or install pylibjpeg[all]."
            ) from error
    image *= float(_nested(header, "RescaleSlope") or 1)
    image += float(_nested(header, "RescaleIntercept") or 0)
    given = _checked_axis("readout_axis", options.readout_axis, [0, 1], 2)
    # "COL" means that phase is encoded along a column, that is from row to row.
    stated = _nested(header, "InPlanePhaseEncodingDirection") in ("COL", "COLUMN")
    transpose = stated if given is None else given == 1
    return _oriented(
        image, [float(mm) for mm in _nested(header, "PixelSpacing") or (0, 0)], transpose
    )


def dicom_source(paths: list[Path], options: LoadOptions) -> Source:
    """The slices of one series: every frame of every file, in spatial order."""
    headers = sorted(
        ((path, dicom_header(path)) for path in paths), key=lambda p: slice_position(p[1])
    )
    counts = [int(header.get("NumberOfFrames") or 1) for _, header in headers]
    check_complete(sum(counts), sum(path.stat().st_size for path in paths))
    frames = [
        (*entry, n) for entry, count in zip(headers, counts, strict=True) for n in range(count)
    ]
    return Source(
        len(frames),
        lambda index: _dicom_slice(*frames[index], options),
        unused_flags(options, "readout_axis"),
        files=tuple(path for path, _, _ in frames),
    )
