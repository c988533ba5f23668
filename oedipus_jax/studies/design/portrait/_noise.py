"""The noise and the error of the coil maps, from the data."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from oedipus_jax.data import Scan, noise_level
from oedipus_jax.data._grid import centre_size, crop_centre, power, to_kspace
from oedipus_jax.studies.design.portrait import tuning

_CENTRE, _PATCH = 24, 6
_QUIET_SHARE = 0.1  # The smallest singular values, which hold almost no signal.


def noise_of(scan: Scan) -> float:
    """The standard deviation of one sample's noise, in the data's units."""
    level = noise_level(scan)
    if scan.noise_std is None and scan.prescan:
        return min(level, tuning.PRESCAN_NOISE_SHARE * _noise_in_centre(scan))
    return level


def _noise_in_centre(scan: Scan) -> float:
    """An upper estimate from the calibration matrix, to which smooth coils give a null space."""
    sides = np.minimum(scan.shape if scan.acquired is None else centre_size(scan.acquired), _CENTRE)
    centre = crop_centre(samples_of(scan), (sides[0], sides[1]))
    window = tuple(np.clip(sides // 3, 1, _PATCH))

    def quiet_level(samples: np.ndarray) -> float:
        patches = np.moveaxis(sliding_window_view(samples, window, axis=(1, 2)), 0, 2)
        matrix = patches.reshape(patches.shape[0] * patches.shape[1], -1)
        return float(np.quantile(np.linalg.svd(matrix, compute_uv=False), _QUIET_SHARE))

    real, imaginary = np.random.default_rng(0).normal(size=(2, *centre.shape))
    return quiet_level(centre) / quiet_level((real + 1j * imaginary) / np.sqrt(2))


def mismatch_of(scan: Scan, noise_std: float) -> float:
    """The maps' error relative to the signal, from what they leave of the centre of k-space."""
    if scan.maps is None or scan.kspace is None:
        return tuning.MISMATCH_RANGE[0]
    sides = np.minimum(scan.shape if scan.acquired is None else centre_size(scan.acquired), _CENTRE)
    # The rim of a pre-scan is left out: its image lacks what the coils smear in from beyond.
    rows, columns = np.maximum(sides // 2, 1)
    measured = crop_centre(scan.kspace, (rows, columns))
    explained = np.stack(
        [crop_centre(to_kspace(coil * scan.image), (rows, columns)) for coil in scan.maps]
    )
    left = power(measured - explained).mean() - (scan.coils - 1) * noise_std**2
    share = np.sqrt(max(left, 0) / max(power(measured).mean(), np.finfo(float).tiny))
    return float(np.clip(share, *tuning.MISMATCH_RANGE))


def samples_of(scan: Scan) -> np.ndarray:
    """(coil, row, column) the scan's k-space, or that of its image under its maps."""
    if scan.kspace is not None:
        return scan.kspace
    return to_kspace(scan.image[None] if scan.maps is None else scan.maps * scan.image)
