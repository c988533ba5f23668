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
from oedipus_jax.recon import Reconstructor, nrmse, psnr, ssim
from oedipus_jax.studies.problem import (
    GriddedScan,
    Settings,
    acquired_of,
    array_digest,
    encoding_of,
    trajectory_of,
)

# λ is tuned from 1/16 to 16 times its default.
_MOST_DOUBLINGS = 4


@dataclass(frozen=True, eq=False)
class Measured:
    """A scan prepared for repeated reconstruction, in single precision.

    Attributes:
        samples: (coil, *encoding.sample_shape), everything that a mask could select.
        reference: the image to compare with.
        acquired: False where the scan has no sample to give.
        trajectory: (2, readout, shot), or None for a Cartesian scan.
        noise_std: the noise of one complex sample, if known.
        simulated: a sentence on how the samples were simulated, or "" if they are the scan's own.
    """

    name: str
    encoding: Encoding
    samples: Array
    reference: Array
    acquired: np.ndarray
    trajectory: np.ndarray | None
    noise_std: float | None
    simulated: str
    # Tuning asks for the same default λ and the same error again and again.
    _memo: dict[tuple[object, ...], Any] = field(default_factory=dict, init=False, repr=False)

    def weights(self, mask: ArrayLike) -> np.ndarray:
        """The part of a mask that the scan has samples for."""
        if np.shape(mask) != self.acquired.shape:
            raise InputError(
                f"The mask has shape {np.shape(mask)} but {self.name} has the grid "
                f"{self.acquired.shape}. Crop the scans to one size with `matrix`."
            )
        return np.asarray(mask, np.float32) * self.acquired

    def default_lam(self, mask: ArrayLike, reconstructor: Reconstructor) -> float | None:
        """The reconstructor's own λ for the masked samples, if it has one."""
        weights = self.weights(mask)
        if (key := (array_digest(weights), reconstructor)) not in self._memo:
            lam = reconstructor.default_lam(self.encoding, self.samples, weights, self.noise_std)
            self._memo[key] = None if lam is None else float(np.asarray(lam))
        return self._memo[key]

    def image(
        self, mask: ArrayLike, reconstructor: Reconstructor, lam_factor: float = 1.0
    ) -> np.ndarray:
        """The image from the masked samples, with λ at `lam_factor` times the default."""
        lam = self.default_lam(mask, reconstructor)
        data = self.encoding, self.samples, self.weights(mask)
        result = reconstructor(*data, lam and lam * lam_factor)
        return np.asarray(getattr(result, "image", result))

    def error(self, mask: ArrayLike, reconstructor: Reconstructor, factor: float = 1.0) -> float:
        """The NRMSE of `image`."""
        if (key := (array_digest(np.asarray(mask)), reconstructor, factor)) not in self._memo:
            self._memo[key] = float(nrmse(self.image(mask, reconstructor, factor), self.reference))
        return self._memo[key]

    def metrics(self, image: ArrayLike) -> dict[str, Any]:
        """Every image metric, by name."""
        metrics: dict[str, Callable[..., Any]] = {"nrmse": nrmse, "psnr": psnr, "ssim": ssim}
        return {name: float(metric(image, self.reference)) for name, metric in metrics.items()}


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
    return Measured(
        scan.name, encoding, samples, reference, acquired, trajectory, noise_std or None, simulated
    )


def tune_lam(training: Sequence[Measured], mask: ArrayLike, reconstructor: Reconstructor) -> float:
    """The power of two, from 1/16 to 16, that gives the least mean error on the training scans."""
    if training[0].default_lam(mask, reconstructor) is None:
        return 1.0
    best, least = 1.0, mean_error(training, mask, reconstructor)
    for step in (0.5, 2.0):
        for _ in range(_MOST_DOUBLINGS):
            error = mean_error(training, mask, reconstructor, best * step)
            if not error < least:
                break
            best, least = best * step, error
        if best != 1:
            break
    return best


def mean_error(
    scans: Sequence[Measured],
    mask: ArrayLike,
    reconstructor: Reconstructor,
    lam_factor: float = 1.0,
) -> float:
    """The mean NRMSE over the scans."""
    return float(np.mean([scan.error(mask, reconstructor, lam_factor) for scan in scans]))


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
