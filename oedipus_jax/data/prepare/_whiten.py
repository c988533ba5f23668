"""Mixing the channels so that their noise is equal and independent."""

import numpy as np
from numpy.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import find_acquired
from oedipus_jax.data._noise import background_noise
from oedipus_jax.data._scan import checked_channels, checked_complex

_SILENT = 1e-3  # noise variance, relative to the typical channel's, below which one is dead


def whitening_matrix(noise: np.ndarray) -> tuple[np.ndarray, float]:
    """A channel mixing that makes (coil, sample) noise white, and the noise's level after it.

    The typical channel keeps its scale. So do directions without noise, which come from dead or
    duplicated channels and would otherwise be amplified without limit.
    """
    coils, count = noise.shape
    covariance = noise @ noise.conj().T / count
    if count < 8 * coils:  # too few samples to measure correlations
        covariance = np.diag(np.diag(covariance))
    variances, directions = np.linalg.eigh(covariance)
    typical = np.median(variances[variances > 1e-6 * variances[-1]])
    gains = np.sqrt(typical / np.where(variances > _SILENT * typical, variances, typical))
    return (directions * gains) @ directions.conj().T, float(np.sqrt(typical))


def whiten(kspace: ArrayLike, noise: ArrayLike | None = None) -> np.ndarray:
    """Mix the channels so that their noise is equal and independent: y -> s C^(-1/2) y.

    C is the noise covariance, and s the typical channel's noise level, which thus stays as it is.

    Args:
        kspace: (coil, row, column) centred measurements.
        noise: (coil, sample) noise-only data. By default the image background serves, and data
            with no clean background comes back unchanged.

    Returns:
        (coil, row, column) complex k-space.

    Example:
        >>> import numpy as np
        >>> from oedipus_jax.data import whiten
        >>> noise = np.random.default_rng(0).normal(size=(2, 400)) * [[1], [5]]
        >>> quiet, loud = whiten(noise.reshape(2, 20, 20), noise).std(axis=(1, 2))
        >>> print(round(loud / quiet, 1))
        1.0
    """
    data = checked_channels(kspace, "k-space")
    if noise is None:
        samples = background_noise(data, find_acquired(data))
        if samples is None:
            return data
    else:
        samples = checked_complex(noise, "the noise scan")
        if samples.ndim != 2 or len(samples) != len(data):
            raise InputError(
                f"The noise scan has shape {samples.shape}. Give ({len(data)} coils, samples)."
            )
    return np.tensordot(whitening_matrix(samples)[0], data, 1)
