"""Taking a scan to another grid over the same field of view."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from oedipus_jax.data._grid import as_shape, crop_centre, power, to_image, to_kspace
from oedipus_jax.data._scan import Scan


def resize_note(before: tuple[int, ...], after: tuple[int, ...]) -> str:
    """What was done to take k-space from one grid to the other."""
    verb = "Cropped" if after[0] <= before[0] and after[1] <= before[1] else "Zero-filled"
    return f"{verb} k-space from {before[0]}x{before[1]} to {after[0]}x{after[1]}."


def resample_maps(maps: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Interpolate in space: maps are not periodic, so a Fourier crop would make them ring."""
    axes = [
        (np.arange(new) - new // 2) * old / new + old // 2
        for old, new in zip(maps.shape[1:], shape, strict=True)
    ]
    points = np.meshgrid(*axes, indexing="ij")
    resampled = np.stack([map_coordinates(m, points, order=1, mode="nearest") for m in maps])
    # Averaging shortens the coil vectors; restore the length of the nearest one.
    wanted, actual = map_coordinates(power(maps), points, order=0, mode="nearest"), power(resampled)
    return resampled * np.sqrt(wanted / np.where(actual > 0, actual, np.inf))


def crop_scan(scan: Scan, shape: tuple[int, int]) -> Scan:
    """The scan at a lower resolution: the middle of its k-space, over the same field of view.

    Args:
        scan: the scan to crop.
        shape: (rows, columns), no larger than the scan's.

    Returns:
        A scan of that shape, with its maps interpolated and its noise per sample unchanged.

    Example:
        >>> from oedipus_jax.data import crop_scan, demo_scan
        >>> crop_scan(demo_scan((32, 24)), (16, 12)).maps.shape
        (4, 16, 12)
    """
    shape = as_shape(shape, "The matrix")
    if shape == scan.shape:
        return scan
    image = to_image(crop_centre(to_kspace(scan.image), shape))
    return replace(
        scan,
        image=image,
        maps=None if scan.maps is None else resample_maps(scan.maps, shape),
        kspace=None if scan.kspace is None else crop_centre(scan.kspace, shape),
        acquired=None if scan.acquired is None else crop_centre(scan.acquired, shape),
        notes=(*scan.notes, resize_note(scan.shape, shape)),
    )
