"""A smooth spectrum, which keeps how power falls across k-space and nothing of any one edge."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from oedipus_jax.studies.design.portrait import tuning

_RING = 0.1  # The width of a ring, in the logarithm of its radius.
_KNOTS = 25  # Along each axis, for the dependence on direction.


def peak_of(power: np.ndarray) -> np.ndarray:
    """(2,) where a centred spectrum peaks, in samples from the middle of the grid."""
    weights = (power / power.max()) ** 2
    offsets = [np.arange(n) - n // 2 for n in power.shape]
    return np.array([weights.sum(1) @ offsets[0], weights.sum(0) @ offsets[1]]) / weights.sum()


def frequencies(shape: tuple[int, ...], peak: np.ndarray, aspect: float) -> np.ndarray:
    """Distances from the peak in cycles across the field of view, and never below 1.

    `aspect` is the field's height over its width.
    """
    row, column = (np.arange(n) - n // 2 - at for n, at in zip(shape, peak, strict=True))
    return np.sqrt(1 + row[:, None] ** 2 / aspect + column[None] ** 2 * aspect)


def radial_profile(power: np.ndarray, known: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The mean of the known power around each ring, falling as a power law beyond the last."""
    log_radius = np.log(radius)
    inside = log_radius[known]
    rings = np.rint(inside / _RING).astype(int)
    sums, counts, radii = (
        gaussian_filter1d(np.bincount(rings, values), 1.5, mode="constant")
        for values in (power[known], np.ones(len(inside)), inside)
    )
    seen = counts > 1e-3
    knots = radii[seen] / counts[seen]
    levels = np.log(np.maximum(sums[seen] / counts[seen], 1e-12 * power.max()))
    beyond = np.maximum(log_radius - knots[-1], 0)
    return np.exp(np.interp(log_radius, knots, levels) - tuning.SPECTRAL_DECAY * beyond)


def smooth_spectrum(
    power: np.ndarray, known: np.ndarray, aspects: list[float], exemplars: int
) -> np.ndarray:
    """A radial profile about the spectrum's own peak, times a smooth correction for direction.

    Args:
        power: (row, column) the squared modulus of centred k-space.
        known: (row, column) where it was measured.
        aspects: shapes that the field of view may have. That which needs least correction is used.
        exemplars: how many spectra will be pooled, which decides how far to believe this one.
    """
    peak, fits = peak_of(power), []
    for aspect in aspects:
        profile = radial_profile(power, known, frequencies(power.shape, peak, aspect))
        fits.append((profile, _log_leaning(power / profile, known, peak)))
    profile, leaning = min(fits, key=lambda fit: fit[1].var().round(6))
    doubt = tuning.LEANING_DOUBT / (exemplars + tuning.LEANING_DOUBT)
    usual = np.clip(leaning, -tuning.USUAL_LEANING, tuning.USUAL_LEANING)
    return profile * np.exp(leaning - doubt * usual)


def _log_leaning(ratio: np.ndarray, known: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """The logarithm of the ratio, smoothed and made even along both axes about the peak."""
    rows, columns = (_knot_weights(n, at) for n, at in zip(ratio.shape, peak, strict=True))
    sums, counts = (rows @ values @ columns.T for values in (ratio * known, 1.0 * known))
    logs = np.log((sums + 1e-6) / (counts + 1e-6))
    return (rows / rows.sum(0)).T @ logs @ (columns / columns.sum(0))


def _knot_weights(side: int, peak: float) -> np.ndarray:
    """(knot, sample) Gaussian windows on the distance from the peak."""
    distance = np.abs(np.arange(side) - side // 2 - peak) / side
    knots = np.linspace(0, max(distance.max(), 0.5), _KNOTS)[:, None]
    return np.exp(-(((distance[None] - knots) / tuning.LEANING_BLUR) ** 2) / 2)
