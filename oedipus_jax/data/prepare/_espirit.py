"""Coil sensitivities by ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014)."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import SMALLEST_CENTRE, centre_size, centre_slice, find_acquired, power
from oedipus_jax.data._noise import estimate_noise_std
from oedipus_jax.data._scan import checked_channels

_CALIBRATION, _KERNEL = 24, 6  # sides in samples, as in the paper and in BART
_SMALLEST_KERNEL = 3  # patches of 2 leave few coils no null space, and the maps are then noise
_EDGE_OVER_MEDIAN = 2.5  # of the singular values of a square matrix of noise; less if oblong
_SOLVED = 80  # pixels a side: over 7 to the shortest wave that a kernel can put in the maps
_THRESHOLD = 0.02  # singular values below this share of the largest belong to the null space
_HIGHEST_THRESHOLD = 0.1  # noise raises it up to this; on small grids its estimate is mostly signal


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
    rows, columns = _calibration_region(power(data), measured)
    calibration = checked_channels(data[:, rows, columns], "the centre of k-space")
    peak = np.abs(calibration).max()
    kernels = _signal_kernels(calibration / peak, estimate_noise_std(data, measured) / peak)
    maps = _leading_eigenvectors(kernels, tuple(min(n, _SOLVED) for n in measured.shape))
    for axis in (2, 1):
        maps = _interpolated(maps, axis, data.shape[axis])
    # Each pixel's phase is free. Referring it to any one coil, real or virtual, puts a vortex in
    # the image wherever that coil has a null; making the blurred image real does not.
    images = _low_resolution(calibration, (rows, columns), measured.shape)
    blurred = sum(coil.conj() * image for coil, image in zip(maps, images, strict=True))
    maps *= np.exp(1j * np.angle(blurred)) / np.sqrt(power(maps))
    return maps


def _calibration_region(energy: np.ndarray, acquired: np.ndarray) -> tuple[slice, slice]:
    """A fully acquired rectangle about the k-space peak, or the centre if that is broader."""
    row, column = (int(i) for i in np.unravel_index(np.argmax(energy * acquired), energy.shape))
    regions = [_grown(acquired, slice(row, row + 1), slice(column, column + 1))]
    if all(sides := centre_size(acquired)):
        # From a peak near its rim, growth can stray out of a mask's centre and get stuck.
        sizes = zip(acquired.shape, sides, strict=True)
        regions.append(_grown(acquired, *(centre_slice(n, min(s, _CALIBRATION)) for n, s in sizes)))
    region = max(regions, key=lambda box: sorted(acquired[box].shape))
    height, width = acquired[region].shape
    if np.any(np.minimum(acquired.shape, SMALLEST_CENTRE) > (height, width)):
        raise InputError(
            f"Only {acquired.mean():.1%} of k-space is sampled and its fully sampled centre is "
            f"{height}x{width}; estimating coil maps needs {SMALLEST_CENTRE}x{SMALLEST_CENTRE}. "
            "Give them with `maps`."
        )
    return region


def _grown(acquired: np.ndarray, rows: slice, columns: slice) -> tuple[slice, slice]:
    """Grow a fully acquired rectangle, one side at a time."""
    box = [rows.start, rows.stop, columns.start, columns.stop]
    for _ in range(_CALIBRATION):
        for side, step in enumerate((-1, 1, -1, 1)):
            grown = box.copy()
            grown[side] += step
            top, bottom, left, right = grown
            inside = min(grown) >= 0 and bottom <= acquired.shape[0] and right <= acquired.shape[1]
            small = max(bottom - top, right - left) <= _CALIBRATION
            if inside and small and acquired[top:bottom, left:right].all():
                box = grown
    top, bottom, left, right = box
    return slice(top, bottom), slice(left, right)


def _signal_kernels(calibration: np.ndarray, noise_std: float) -> np.ndarray:
    """A basis (kernel, coil, height, width) of the patches that the calibration data holds."""
    window = tuple(min(_KERNEL, max(n // 3, _SMALLEST_KERNEL), n) for n in calibration.shape[1:])
    patches = np.moveaxis(sliding_window_view(calibration, window, axis=(1, 2)), 0, 2)
    matrix = patches.reshape(patches.shape[0] * patches.shape[1], -1)
    # The SVD by way of the smaller Gram matrix: only the large singular values are wanted.
    wide = matrix.shape[0] < matrix.shape[1]
    squares, vectors = np.linalg.eigh(
        matrix @ matrix.conj().T if wide else matrix.conj().T @ matrix
    )
    values = np.sqrt(np.abs(squares))
    noise_edge = noise_std * np.sqrt(matrix.shape).sum()  # pure noise's largest singular value
    # Where only a centre was measured, `noise_std` is mostly signal, but the median value is not.
    noise_edge = min(noise_edge, _EDGE_OVER_MEDIAN * np.median(values))
    cutoff = np.clip(noise_edge, _THRESHOLD * values[-1], _HIGHEST_THRESHOLD * values[-1])
    kept = values >= cutoff
    basis = vectors[:, kept].conj().T
    basis = basis @ matrix / values[kept, None] if wide else basis
    return basis.reshape(-1, len(calibration), *window)


def _leading_eigenvectors(kernels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """At each pixel, the coil vector that the projection onto the kernels best preserves."""
    _, coils, height, width = kernels.shape
    # The pixel's coil-by-coil matrix is a trigonometric polynomial with these coefficients.
    lags = (2 * height - 1, 2 * width - 1)
    spectra = np.fft.fft2(kernels, lags)
    coefficients = np.fft.ifft2(
        np.einsum("kaij,kbij->abij", spectra, spectra.conj(), optimize=True)
    )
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
    maps = np.ascontiguousarray(np.moveaxis(maps, -1, 0))
    return maps / np.sqrt(power(maps))


def _interpolated(maps: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Coil vectors on a finer periodic grid along one axis. Each pixel's phase is arbitrary."""
    solved = maps.shape[axis]
    if solved == length:
        return maps
    following = np.roll(maps, -1, axis)
    step = following * np.exp(1j * np.angle(np.sum(following.conj() * maps, axis=0))) - maps
    before, share = np.divmod((np.arange(length) - length // 2) * solved / length + solved // 2, 1)
    before = before.astype(int) % solved
    fine = step.take(before, axis)
    fine *= share[:, None] if axis == 1 else share
    fine += maps.take(before, axis)
    return fine


def _low_resolution(
    calibration: np.ndarray, region: tuple[slice, slice], shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """Each coil's image blurred by a positive kernel, so that no ringing flips its phase."""
    energy = power(calibration)
    peaks = np.unravel_index(energy.argmax(), energy.shape)
    waves = []
    for span, peak, side in zip(region, peaks, shape, strict=True):
        length = span.stop - span.start
        reach = max(min(int(peak) + 1, length - int(peak)), 3)
        taper = np.maximum(1 - np.abs(np.arange(length) - peak) / reach, 0)
        positions = np.arange(side) - side // 2
        waves.append(taper * np.exp(2j * np.pi * np.outer(positions, positions[span]) / side))
    along_rows, along_columns = waves
    return (along_rows @ channel @ along_columns.T for channel in calibration)
