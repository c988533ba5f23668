"""Where in the image a scan has its detail, and how smooth the phase of that detail is."""

from typing import NamedTuple

import numpy as np

from oedipus_jax.data._grid import power, to_image, to_kspace
from oedipus_jax.studies.design.portrait import tuning
from oedipus_jax.studies.design.portrait._portrait import Portrait, combined_kspace, square_centre
from oedipus_jax.studies.design.portrait._spectrum import frequencies, peak_of

# The kernels and the table look at no more pixels a side than this.
_SIDE = 48


class Detail(NamedTuple):
    """Smooth functions of the image on a coarse grid, with any linear phase taken out.

    Attributes:
        envelope: the power of the whitened image, with a mean of 1.
        coherence: the mean of its square over that of its power.
        maps: the coils' sensitivities, or None.
        echo: (2,) the centre of the spectrum's conjugate symmetry, from the middle of the grid.
    """

    envelope: np.ndarray
    coherence: np.ndarray
    maps: np.ndarray | None
    echo: np.ndarray


def detail_of(portrait: Portrait) -> Detail:
    """The scan's detail. A pre-scan's is that of its centre."""
    scan, whitened = portrait.scan, _whitened(portrait)
    rows, columns = (((np.arange(_SIDE) + 0.5) * n / _SIDE).astype(int) for n in scan.shape)
    # An image of linear phase is conjugate-symmetric about half the frequency of its square.
    square = to_kspace(whitened**2)
    peak = np.array(np.unravel_index(np.abs(square).argmax(), scan.shape))
    twice_echo = peak - np.array(scan.shape) // 2
    energy = _energy(whitened, rows, columns)
    coherence = _blurred(np.roll(square, -twice_echo, (0, 1)), rows, columns) / energy
    coherence /= np.maximum(np.abs(coherence), 1)
    maps = None
    if scan.maps is not None:
        down, across = portrait.drift / scan.shape
        turns = down * (rows[:, None] - scan.shape[0] // 2) + across * (
            columns - scan.shape[1] // 2
        )
        maps = scan.maps[:, rows[:, None], columns] * np.exp(-2j * np.pi * turns)
    return Detail(energy / energy.mean(), coherence, maps, twice_echo / 2)


def envelope_of(portrait: Portrait) -> np.ndarray:
    """(row, column) the envelope at every pixel, above its floor and with a mean of 1."""
    energy = _energy(_whitened(portrait), *map(np.arange, portrait.scan.shape))
    return (energy / energy.mean() + tuning.ENVELOPE_FLOOR) / (1 + tuning.ENVELOPE_FLOOR)


def _whitened(portrait: Portrait) -> np.ndarray:
    scan, spectrum = portrait.scan, portrait.spectrum
    kspace = combined_kspace(scan, portrait.drift) / np.sqrt(spectrum)
    if scan.prescan:
        radius = frequencies(scan.shape, peak_of(spectrum), 1.0)
        kspace *= square_centre(scan) * radius**tuning.PRESCAN_SHARPENING
    return to_image(kspace)


def _energy(image: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    energy = _blurred(to_kspace(power(image[None])), rows, columns).real
    return np.maximum(energy, 1e-6 * energy.mean() + np.finfo(float).tiny)


def _blurred(kspace: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The image of centred k-space, blurred, at these rows and columns."""
    waves = []
    for side, pixels in zip(kspace.shape, (rows, columns), strict=True):
        frequency = np.arange(side) - side // 2
        taper = np.exp(-2 * (np.pi * tuning.ENVELOPE_BLUR * frequency) ** 2)
        waves.append(taper * np.exp(2j * np.pi * np.outer(pixels - side // 2, frequency) / side))
    return waves[0] @ kspace @ waves[1].T


def coarse(roi: np.ndarray) -> np.ndarray:
    """The mean of an image over each cell of the coarse grid."""
    for axis, side in enumerate(roi.shape):
        starts = np.arange(_SIDE) * side // _SIDE
        widths = np.maximum(np.diff(starts, append=side), 1)
        roi = np.add.reduceat(roi, starts, axis) / np.expand_dims(widths, 1 - axis)
    return roi
