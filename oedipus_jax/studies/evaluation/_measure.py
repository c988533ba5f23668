"""What every fair comparison shares: one reconstruction, and one way to tune λ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.data import Scan, noise_level
from oedipus_jax.operators import Encoding
from oedipus_jax.recon import default_lam, nrmse, psnr, reconstruct, ssim, zero_filled
from oedipus_jax.studies.problem._density import density_weights
from oedipus_jax.studies.problem._gridding import GriddedScan
from oedipus_jax.studies.problem._physics import acquired_of, encoding_of, trajectory_of
from oedipus_jax.studies.problem._settings import Settings, array_digest

PENALTIES = ("wavelet", "tv", "none", "zero-filled")
_MOST_DOUBLINGS = 4


@dataclass(frozen=True, eq=False)
class Measured:
    """A scan prepared for repeated reconstruction, in single precision.

    Attributes:
        samples: (coil, *encoding.sample_shape), everything that a mask could select.
        reference: the image to compare with.
        coil_power: Σ|maps|² at each pixel.
        acquired: False where the scan has no sample to give.
        trajectory: (2, readout, shot), or None for a Cartesian scan.
        noise_std: the noise of one complex sample, if known.
        simulated: a sentence on how the samples were simulated, or "" if they are the scan's own.
    """

    name: str
    encoding: Encoding
    samples: Array
    reference: Array
    coil_power: np.ndarray
    acquired: np.ndarray
    trajectory: np.ndarray | None
    noise_std: float | None
    simulated: str
    # Tuning asks for the same default λ and the same error again and again.
    memo: dict[tuple[object, ...], float] = field(default_factory=dict, init=False, repr=False)


def measure(scan: Scan, settings: Settings) -> Measured:
    """The scan's own samples if they fit the settings' physics, and otherwise simulated ones."""
    encoding = jax.tree.map(_single, encoding_of(scan, settings))
    trajectory, reference = trajectory_of(settings, scan.shape), _single(scan.image)
    own, noise_std, simulated = own_samples(scan, settings, trajectory), scan.noise_std, ""
    if own is not None:
        samples = _single(own)
    elif settings.plain_cartesian:
        samples = _forward(encoding, reference)
        simulated = "Its k-space is simulated from its image, with no added noise."
    else:
        clean, noise_std = np.asarray(_forward(encoding, reference)), noise_level(scan)
        # A stream of its own, so that this noise is not that of a scan simulated from the seed.
        real, imaginary = np.random.default_rng([settings.seed, 99]).normal(size=(2, *clean.shape))
        samples = _single(clean + noise_std * (real + 1j * imaginary) / math.sqrt(2))
        simulated = "Its samples are simulated from its image and maps, at its own noise level."
    acquired = acquired_of(scan, settings, encoding.sample_shape)
    power = np.ones(scan.shape) if scan.maps is None else np.sum(np.abs(scan.maps) ** 2, axis=0)
    return Measured(
        scan.name,
        encoding,
        samples,
        reference,
        power,
        acquired,
        trajectory,
        noise_std or None,
        simulated,
    )


def weights_of(measured: Measured, mask: ArrayLike) -> np.ndarray:
    """The part of a mask that the scan has samples for."""
    if np.shape(mask) != measured.acquired.shape:
        raise InputError(
            f"The mask has shape {np.shape(mask)} but {measured.name} has the grid "
            f"{measured.acquired.shape}. Crop the scans to one size with --matrix."
        )
    return np.asarray(mask, np.float32) * measured.acquired


def reconstruct_with(
    measured: Measured, mask: ArrayLike, penalty: str, lam_factor: float = 1.0
) -> Array:
    """The image from the masked samples, with λ at `lam_factor` times the default."""
    weights = weights_of(measured, mask)
    if penalty == "zero-filled":
        if measured.trajectory is not None:
            weights = density_weights(measured.trajectory, weights > 0, measured.reference.shape)
        power = np.where(measured.coil_power > 0, measured.coil_power, np.inf)
        return _single(
            np.asarray(zero_filled(measured.encoding, measured.samples, weights)) / power
        )
    data = measured.encoding, measured.samples, weights
    if (key := (array_digest(weights), penalty)) not in measured.memo:
        lam = default_lam(*data, penalty=penalty, noise_std=measured.noise_std)
        measured.memo[key] = float(lam)
    return reconstruct(*data, penalty=penalty, lam=lam_factor * measured.memo[key]).image


def error_of(measured: Measured, mask: ArrayLike, penalty: str, lam_factor: float = 1.0) -> float:
    """The NRMSE of `reconstruct_with`."""
    if (key := (array_digest(np.asarray(mask)), penalty, lam_factor)) not in measured.memo:
        image = reconstruct_with(measured, mask, penalty, lam_factor)
        measured.memo[key] = float(nrmse(image, measured.reference))
    return measured.memo[key]


def metrics_of(measured: Measured, image: ArrayLike) -> dict[str, Any]:
    """Every image metric, by name."""
    metrics: dict[str, Callable[..., Any]] = {"nrmse": nrmse, "psnr": psnr, "ssim": ssim}
    return {name: float(metric(image, measured.reference)) for name, metric in metrics.items()}


def tune_lam(training: Sequence[Measured], mask: ArrayLike, penalty: str) -> float:
    """The power of two, from 1/16 to 16, that gives the least mean error on the training scans."""
    if penalty in ("none", "zero-filled"):
        return 1.0
    best, least = 1.0, mean_error(training, mask, penalty)
    for step in (0.5, 2.0):
        for _ in range(_MOST_DOUBLINGS):
            error = mean_error(training, mask, penalty, best * step)
            if not error < least:
                break
            best, least = best * step, error
        if best != 1:
            break
    return best


def mean_error(
    scans: Sequence[Measured], mask: ArrayLike, penalty: str, lam_factor: float = 1.0
) -> float:
    """The mean of `error_of` over the scans."""
    if not scans:
        raise InputError("Tuning needs a training scan. Give at least one.")
    return float(np.mean([error_of(scan, mask, penalty, lam_factor) for scan in scans]))


def own_samples(scan: Scan, settings: Settings, trajectory: np.ndarray | None) -> np.ndarray | None:
    """What the scan measured under these settings' physics, or None if it did not."""
    if isinstance(scan, GriddedScan) and scan.trajectory is not None and trajectory is not None:
        same = trajectory.shape == scan.trajectory.shape
        return scan.samples if same and np.allclose(trajectory, scan.trajectory) else None
    return scan.kspace if settings.plain_cartesian else None


def _single(values: ArrayLike) -> Array:
    array = np.asarray(values)
    narrow = {"c": np.complex64, "f": np.float32}.get(array.dtype.kind, array.dtype)
    return jnp.asarray(array.astype(narrow))


@jax.jit
def _forward(encoding: Encoding, image: Array) -> Array:
    return encoding.forward(image)
