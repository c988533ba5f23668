"""Density compensation for samples off the Cartesian grid."""

import numpy as np
from scipy import ndimage, sparse

_FINE = 2  # grid cells per Nyquist step
_ITERATIONS = 8


def density_weights(trajectory: np.ndarray, mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """About the area of k-space, in Cartesian samples, that each chosen sample stands for.

    This is Pipe and Menon's iteration with a Gaussian kernel one Nyquist step wide, so the gaps
    of an undersampled trajectory are left empty, as in a zero-filled Cartesian image.
    """
    sides = _FINE * np.array(shape)[:, None]
    positions = trajectory[:, mask] * sides
    below = np.floor(positions).astype(int)
    count, cells = positions.shape[1], int(sides.prod())
    spread = sparse.csr_array((cells, count))
    for corner in np.ndindex(2, 2):
        cell = below + np.array(corner)[:, None]
        shares = np.prod(1 - np.abs(positions - cell), axis=0)
        flat = np.ravel_multi_index(tuple(cell % sides), tuple(sides[:, 0]))
        spread += sparse.csr_array((shares, (flat, np.arange(count))), (cells, count))
    areas = np.ones(count)
    for _ in range(_ITERATIONS):
        grid = (spread @ areas).reshape(sides[:, 0])
        areas /= _FINE**2 * (spread.T @ ndimage.gaussian_filter(grid, 1.0, mode="wrap").ravel())
    weights = np.zeros(mask.shape, np.float32)
    weights[mask] = areas
    return weights
