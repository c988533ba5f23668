"""Telling file formats apart by their content, since suffixes mislead."""

import os
from pathlib import Path

from oedipus_jax._errors import InputError

PICKLED = (
    "It is a PyTorch or pickle file, which is never opened because it can run code. Load it "
    "yourself with torch.load or pickle, and save the array with numpy.save."
)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = (
    (0, b"\x93NUMPY", "npy"),
    (0, b"PK\x03\x04", "npz"),
    (0, b"PK\x05\x06", "npz"),
    (0, _HDF5, "hdf5"),
    (512, _HDF5, "mat73"),
    (0, b"MATLAB", "mat"),
    (124, b"\x00\x01IM", "mat"),
    (128, b"DICM", "dicom"),  # before TIFF: its preamble may be a TIFF header
    (0, b"\x89PNG", "picture"),
    (0, b"II*\0", "picture"),
    (0, b"MM\0*", "picture"),
    (0, b"\xff\xd8\xff", "picture"),
    (344, b"n+1\0", "nifti"),
    (4, b"n+2\0", "nifti"),
)
# These formats have no signature, or may go without it.
_SUFFIXES = {
    ".cfl": "bart",
    ".hdr": "bart",
    ".dat": "twix",
    ".dcm": "dicom",
    ".ima": "dicom",
    ".bmp": "picture",
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
}


def locate(path: str | os.PathLike[str]) -> Path:
    """The existing file or folder that `path` names; a BART pair goes by its .cfl.

    A file's name may be followed by choices, for `split_choices`.
    """
    path = Path(path).expanduser()
    try:
        if path.suffix == ".hdr" and path.with_suffix(".cfl").is_file():
            return path.with_suffix(".cfl")
        if path.exists() or split_choices(path)[1]:
            return path
        if (data := Path(f"{path}.cfl")).is_file():
            return data
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error
    raise InputError(f"{path} does not exist. Check the path.")


def split_choices(path: Path) -> tuple[Path, list[str]]:
    """The file and the choices in a path such as masks.mat:R4:0, or the path and no choices."""
    pieces = [] if path.exists() else path.as_posix().split(":")  # an array's name may have a /
    for count in range(len(pieces) - 1, 0, -1):
        if (file := Path(":".join(pieces[:count]))).is_file():
            return locate(file), pieces[count:]
    return path, []


def detect_format(path: Path) -> str | None:
    """The format's short name, or None if it is none that we know."""
    if not path.is_file():
        raise InputError("This is not a regular file. Name a file.")
    with path.open("rb") as stream:
        start = stream.read(520)
    if not start:
        raise InputError("The file is empty. Copy or export it again.")
    for offset, signature, name in _SIGNATURES:
        if start.startswith(signature, offset):
            return name
    if path.suffix.lower() in (".pt", ".pth", ".pkl", ".pickle"):
        raise InputError(PICKLED)
    return "nifti" if start.startswith(b"\x1f\x8b") else _SUFFIXES.get(path.suffix.lower())
