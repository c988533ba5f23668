"""The scan type: one 2D slice, ready to design from or to reconstruct."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Scan:
    """One slice, as NumPy arrays in the data's own scale.

    Attributes:
        image: (row, column) complex reference image.
        maps: (coil, row, column) sensitivities, or None for one uniform channel.
        kspace: (coil, row, column) centred measurements, or None if only the image is known.
        acquired: (row, column) boolean, False where k-space was never measured (zero padding,
            partial Fourier, undersampling); None if all of it was.
        noise_std: standard deviation of one complex k-space sample's noise, if measured.
        fov: field of view (rows, columns) in metres, if known.
        name: a label for tables: the file's name and the slice. Never from a header.
        sha256: digest of the source file, or "" for arrays made in memory.
        notes: what was assumed or done on the way from the file.
    """

    image: np.ndarray
    maps: np.ndarray | None = None
    kspace: np.ndarray | None = None
    acquired: np.ndarray | None = None
    noise_std: float | None = None
    fov: tuple[float, float] | None = None
    name: str = "scan"
    sha256: str = ""
    notes: tuple[str, ...] = ()
