"""From raw multi-coil k-space to a scan, and making a scan smaller."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import (
    as_shape,
    crop_centre,
    find_acquired,
    has_gaps,
    power,
    to_image,
    to_kspace,
)
from oedipus_jax.data._noise import background_noise, noise_floor
from oedipus_jax.data._raw import RawSlice
from oedipus_jax.data._scan import Scan, checked_channels, checked_complex
from oedipus_jax.data.prepare._espirit import estimate_maps
from oedipus_jax.data.prepare._whiten import whitening_matrix

DEFAULT_COILS = 8  # keeps nearly all the energy of a slice through a clinical array
_REDUNDANT = 1e-10  # of the strongest channel's energy: single precision's rounding lies below
_NOISE_MISMATCH = 3  # beyond this factor, the noise scan was scaled unlike the data
_GOOD_FIT = 0.8  # right maps explain more of the energy than this, even of a noisy scan


def sense_combine(kspace: np.ndarray, maps: np.ndarray | None) -> np.ndarray:
    """The least-squares image of fully sampled k-space; zero where no coil sees anything."""
    images = to_image(kspace)
    if maps is None:
        return images[0]
    gain = power(maps)
    return np.sum(maps.conj() * images, axis=0) / np.where(gain > 1e-12 * gain.max(), gain, np.inf)


def _compression_matrix(data: np.ndarray, coils: int) -> tuple[np.ndarray, str]:
    """Orthonormal rows for at most `coils` principal channels, and a note on what they keep."""
    if coils < 1:
        raise InputError(f"Cannot compress to {coils} coils. Set `coils` to 1 or more.")
    samples = data.reshape(len(data), -1)
    energies, vectors = np.linalg.eigh(samples @ samples.conj().T)
    energies, vectors = energies[::-1], vectors[:, ::-1]
    count = min(coils, int(np.count_nonzero(energies > _REDUNDANT * energies[0])))
    if count == len(data):
        return np.eye(count), ""
    vectors = vectors[:, :count]
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(count)]
    vectors = vectors * np.exp(-1j * np.angle(largest))  # LAPACK's phases are arbitrary
    kept = energies[:count].sum() / energies.sum()
    note = f"Compressed {len(data)} channels to {count} ({kept:.1%} of the energy)."
    return vectors.conj().T, note


def _crop_note(before: tuple[int, ...], after: tuple[int, ...]) -> str:
    return f"Cropped k-space from {before[0]}x{before[1]} to {after[0]}x{after[1]}."


def compress_coils(kspace: ArrayLike, coils: int) -> np.ndarray:
    """Project the channels on their principal components, strongest first.

    Args:
        kspace: (coil, row, column) data with white noise, in either domain.
        coils: the most channels to keep.

    Returns:
        (virtual coil, row, column) data. It has fewer than `coils` if channels are redundant, and
        is the input itself if there is nothing to drop.

    Example:
        >>> from oedipus_jax.data import compress_coils, demo_scan
        >>> compress_coils(demo_scan((32, 24), coils=8).kspace, 3).shape
        (3, 32, 24)
    """
    data = checked_channels(kspace, "k-space")
    return np.tensordot(_compression_matrix(data, coils)[0], data, 1)


def compress_scan(scan: Scan, coils: int) -> Scan:
    """The same image seen by at most `coils` virtual channels."""
    if scan.maps is None or scan.coils <= coils:
        return scan
    matrix, note = _compression_matrix(scan.maps * scan.image, coils)
    return replace(
        scan,
        maps=np.tensordot(matrix, scan.maps, 1),
        kspace=None if scan.kspace is None else np.tensordot(matrix, scan.kspace, 1),
        notes=(*scan.notes, note),
    )


def _resample_maps(maps: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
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
        maps=None if scan.maps is None else _resample_maps(scan.maps, shape),
        kspace=None if scan.kspace is None else crop_centre(scan.kspace, shape),
        acquired=None if scan.acquired is None else crop_centre(scan.acquired, shape),
        notes=(*scan.notes, _crop_note(scan.shape, shape)),
    )


def _whitening(raw: RawSlice, acquired: np.ndarray) -> tuple[np.ndarray, float | None, str]:
    """The channel mixing, the noise level after it if known, and a note."""
    noise, gain, source = raw.noise, raw.noise_gain, "the noise scan"
    if noise is None or not noise.any():
        noise, gain, source = background_noise(raw.kspace, acquired), 1.0, "the image background"
    if noise is None:
        note = "Found no noise scan or clean background: the noise is taken as white."
        return np.eye(len(raw.kspace)), None, note
    matrix, level = whitening_matrix(checked_complex(noise, source))
    action = "Whitened the channels with" if len(matrix) > 1 else "Measured the"
    return matrix, None if gain is None else gain * level, f"{action} noise from {source}."


def _fit_note(scan: Scan) -> tuple[str, ...]:
    """A warning if the maps leave much of the data unexplained."""
    if scan.maps is None or scan.kspace is None or scan.undersampled:
        return ()
    share = power(scan.maps * scan.image).sum() / power(scan.kspace).sum()
    note = (
        f"The coil maps explain only {share:.0%} of the data: check them, the axes and the noise."
    )
    return (note,) if share < _GOOD_FIT else ()


def calibrate(raw: RawSlice, coils: int | None, matrix: tuple[int, int] | None) -> Scan:
    """Whiten, crop, compress, find the maps and combine the channels."""
    kspace = checked_channels(raw.kspace, "the data")
    maps = None if raw.maps is None else checked_channels(raw.maps, "the coil maps")
    if maps is not None and maps.shape != kspace.shape:
        raise InputError(
            f"The coil maps have shape {maps.shape} but the data {kspace.shape} as "
            "(coil, row, column). Give maps of this scan, or none to have them estimated."
        )
    acquired = find_acquired(kspace) if raw.acquired is None else raw.acquired
    whitening, noise_std, note = _whitening(raw, acquired)
    notes, shape = [*raw.notes, note], matrix or (kspace.shape[1], kspace.shape[2])
    if shape != acquired.shape:
        notes.append(_crop_note(acquired.shape, shape))
        kspace, acquired = crop_centre(kspace, shape), crop_centre(acquired, shape)
        maps = None if maps is None else _resample_maps(maps, shape)
    kspace = np.tensordot(whitening, checked_complex(kspace * acquired, "the cropped data"), 1)
    if noise_std is not None and noise_floor(kspace, acquired) > _NOISE_MISMATCH * noise_std:
        noise_std = None
        notes.append("The data is far noisier than that, so its noise level is left to estimate.")
    compression, note = _compression_matrix(kspace, coils or DEFAULT_COILS)
    if len(compression) < len(kspace):
        notes.append(note)
        kspace = np.tensordot(compression, kspace, 1)
    mixing = compression @ whitening
    if maps is not None:
        maps = np.tensordot(mixing, maps, 1)
    elif len(kspace) > 1 and raw.calibration is not None and has_gaps(acquired):
        maps = estimate_maps(np.tensordot(mixing, crop_centre(raw.calibration, shape), 1))
        notes.append("Estimated the coil maps with ESPIRiT, from the separate reference scan.")
    elif len(kspace) > 1:
        maps = estimate_maps(kspace, acquired)
        notes.append("Estimated the coil maps with ESPIRiT.")
    scan = Scan(sense_combine(kspace, maps), maps, kspace, acquired, noise_std, raw.fov)
    return replace(scan, notes=(*notes, *_fit_note(scan)))
