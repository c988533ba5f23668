"""Coil sensitivities by ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import find_acquired, power, to_image
from oedipus_jax.data._noise import estimate_noise_std
from oedipus_jax.data._scan import checked_channels

_CALIBRATION, _KERNEL = 24, 6  # sides in samples, as in the paper and in BART
_THRESHOLD = 0.02  # singular values below this share of the largest belong to the null space


def estimate_maps(kspace: ArrayLike, acquired: ArrayLike | None = None) -> np.ndarray:
    """Coil sensitivities by ESPIRiT, from the fully sampled middle of k-space.

    Args:
        kspace: (coil, row, column) centred measurements with white noise.
        acquired: (row, column) boolean, the samples to use. By default those that are not zero.

    Returns:
        (coil, row, column) maps with a root sum of squares of 1 at every pixel. They are not
        masked, so dim anatomy gets no hole, and they carry the image's smooth phase.

    Example:
        >>> import numpy as np
        >>> from oedipus_jax.data import demo_scan, estimate_maps
        >>> maps = estimate_maps(demo_scan((32, 24)).kspace)
        >>> maps.shape, np.allclose(np.linalg.norm(maps, axis=0), 1)
        ((4, 32, 24), True)
    """
    data = checked_channels(kspace, "k-space")
    if len(data) == 1:
        return np.ones_like(data)
    measured = find_acquired(data) if acquired is None else np.asarray(acquired, bool)
    if measured.shape != data.shape[1:] or not measured.any():
        raise InputError(f"'acquired' must mark samples on the k-space grid {data.shape[1:]}.")
    data = data / np.abs(data).max()
    rows, columns = _calibration_region(power(data), measured)
    kernels = _signal_kernels(data[:, rows, columns], estimate_noise_std(data, measured))
    maps = _leading_eigenvectors(kernels, measured.shape)
    # Each pixel's phase is free. Referring it to any one coil, real or virtual, puts a vortex in
    # the image wherever that coil has a null; making the blurred image real does not.
    blurred = np.sum(maps.conj() * _low_resolution(data, (rows, columns)), axis=0)
    return maps * np.exp(1j * np.angle(blurred))


def _calibration_region(energy: np.ndarray, acquired: np.ndarray) -> tuple[slice, slice]:
    """Grow a fully acquired rectangle around the k-space peak, one side at a time."""
    row, column = (int(i) for i in np.unravel_index(np.argmax(energy * acquired), energy.shape))
    box = [row, row + 1, column, column + 1]
    for _ in range(_CALIBRATION):
        for side, step in enumerate((-1, 1, -1, 1)):
            grown = box.copy()
            grown[side] += step
            top, bottom, left, right = grown
            inside = min(grown) >= 0 and bottom <= energy.shape[0] and right <= energy.shape[1]
            small = max(bottom - top, right - left) <= _CALIBRATION
            if inside and small and acquired[top:bottom, left:right].all():
                box = grown
    top, bottom, left, right = box
    if bottom - top < min(6, energy.shape[0]) or right - left < min(6, energy.shape[1]):
        raise InputError(
            f"Only {acquired.mean():.1%} of k-space is sampled and its fully sampled centre is "
            f"{bottom - top}x{right - left}; estimating coil maps needs 6x6. "
            "Give them with `maps`."
        )
    return slice(top, bottom), slice(left, right)


def _signal_kernels(calibration: np.ndarray, noise_std: float) -> np.ndarray:
    """A basis (kernel, coil, height, width) of the patches that the calibration data holds."""
    window = tuple(min(_KERNEL, max(n // 3, 2), n) for n in calibration.shape[1:])
    patches = np.moveaxis(sliding_window_view(calibration, window, axis=(1, 2)), 0, 2)
    matrix = patches.reshape(patches.shape[0] * patches.shape[1], -1)
    _, values, basis = np.linalg.svd(matrix, full_matrices=False)
    noise_edge = noise_std * np.sqrt(matrix.shape).sum()  # pure noise's largest singular value
    # The cap is for small grids, where the noise estimate is mostly signal.
    cutoff = np.clip(noise_edge, _THRESHOLD * values[0], 0.1 * values[0])
    return basis[values >= cutoff].reshape(-1, len(calibration), *window)


def _leading_eigenvectors(kernels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """At each pixel, the coil vector that the projection onto the kernels best preserves."""
    _, coils, height, width = kernels.shape
    # The pixel's coil-by-coil matrix is a trigonometric polynomial with these coefficients.
    lags = (2 * height - 1, 2 * width - 1)
    spectra = np.fft.fft2(kernels, lags)
    coefficients = np.fft.ifft2(np.einsum("kaij,kbij->abij", spectra, spectra.conj()))
    row_waves, column_waves = (
        np.exp(2j * np.pi * np.outer((np.arange(n) - n // 2) / n, np.fft.fftfreq(size, 1 / size)))
        for n, size in zip(shape, lags, strict=True)
    )
    along_columns = np.einsum("abij,cj->icab", coefficients, column_waves, optimize=True)
    maps = np.empty((*shape, coils), complex)
    for row, waves in enumerate(row_waves):
        matrices = np.tensordot(waves, along_columns, 1) + 1e-12 * np.eye(coils)
        matrices /= np.trace(matrices, axis1=1, axis2=2).real[:, None, None]
        for _ in range(6):  # the 64th power is of rank one, and far cheaper than `eigh`
            matrices = matrices @ matrices
        strongest = np.diagonal(matrices, axis1=1, axis2=2).real.argmax(axis=1)
        maps[row] = matrices[np.arange(shape[1]), :, strongest]
    maps = np.moveaxis(maps, -1, 0)
    return maps / np.sqrt(power(maps))


def _low_resolution(kspace: np.ndarray, region: tuple[slice, slice]) -> np.ndarray:
    """Coil images blurred by a positive kernel, so that no ringing flips their phase."""
    energy = power(kspace)[region]
    tapers = []
    for span, peak in zip(region, np.unravel_index(energy.argmax(), energy.shape), strict=True):
        length = span.stop - span.start
        reach = max(min(int(peak) + 1, length - int(peak)), 3)
        tapers.append(np.maximum(1 - np.abs(np.arange(length) - peak) / reach, 0))
    window = np.zeros(kspace.shape[1:])
    window[region] = np.outer(*tapers)
    return to_image(kspace * window)
