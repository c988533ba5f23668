"""Blue noise on a grid, by moving samples until their local density matches the wanted one."""

import numpy as np
from scipy import fft, ndimage

_MOVES = np.array([(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c])
_SWEEPS = 60  # A cap: moves made side by side can cycle.
_WINDOW = 5  # The least in which two samples that each step once cannot meet.
_LEAST_REACH = 1.5  # Even a dense pattern must feel its diagonal neighbours.


def hilbert_order(shape: tuple[int, ...]) -> np.ndarray:
    """The grid's flat indices along a Hilbert curve, on which near stays near."""
    row, column = np.indices(shape).reshape(2, -1)
    distance = np.zeros_like(row)
    for level in reversed(range((max(shape) - 1).bit_length())):
        side = 1 << level
        lower, right = row >> level & 1, column >> level & 1
        distance += side * side * (3 * right ^ lower)
        row, column = row % side, column % side
        mirror = (lower == 0) & (right == 1)
        row, column = (np.where(mirror, side - 1 - index, index) for index in (row, column))
        row, column = np.where(lower == 0, column, row), np.where(lower == 0, row, column)
    return np.argsort(distance)


def relax(mask: np.ndarray, density: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Lower eᵀKe, e = mask − density, by steps to neighbouring `movable` positions.

    This is halftoning's direct binary search. K = exp(−distance / reach) has a cusp, so samples
    repel at every scale below the reach, and alike in all directions. The grid is a torus, which
    keeps samples from piling up at its edges.
    """
    rows, columns = shape = mask.shape
    if not (mask & movable).any():
        return mask
    reach = max(_LEAST_REACH, np.sqrt(movable.sum() / (mask & movable).sum()))
    along = [np.minimum(np.arange(n), n - np.arange(n)) for n in shape]
    kernel = np.exp(-np.hypot(along[0][:, None], along[1][None]) / reach)
    response = fft.rfft2(kernel).real
    self_energy = 1 - kernel[_MOVES[:, 0] % rows, _MOVES[:, 1] % columns]
    index = np.arange(mask.size).reshape(shape)
    neighbours = np.stack([np.roll(index, -move, (0, 1)).ravel() for move in _MOVES], axis=1)

    mask, movable = mask.flatten(), movable.ravel()
    best, lowest = mask.copy(), np.inf
    for _ in range(_SWEEPS):
        error = mask.reshape(shape) - density
        field = fft.irfft2(fft.rfft2(error) * response, shape).ravel()
        if (energy := np.sum(field * error.ravel())) < lowest:
            best, lowest = mask.copy(), energy
        sources = np.flatnonzero(mask & movable)
        targets = neighbours[sources]
        vacant_field = np.where(movable & ~mask, field, np.inf)
        gains = field[sources, None] - vacant_field[targets] - self_energy
        choice = np.arange(len(sources)), gains.argmax(1)
        go = _local_winners(sources, gains[choice], shape)
        if not go.any():
            break
        mask[sources[go]], mask[targets[choice][go]] = False, True
    return best.reshape(shape)


def _local_winners(sources: np.ndarray, gains: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Moves that gain most in their window, so that no two of them meet. Ties break by index."""
    useful = gains > 1e-9
    score = np.zeros(np.prod(shape), np.int64)
    score[sources[useful]] = (gains[useful] * 1e6).astype(np.int64) * score.size
    score[sources[useful]] += score.size - sources[useful]
    highest = ndimage.maximum_filter(score.reshape(shape), _WINDOW, mode="wrap").ravel()
    return useful & (score[sources] == highest[sources])
