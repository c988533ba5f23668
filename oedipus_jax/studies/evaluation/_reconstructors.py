"""The reconstructors that a penalty's name stands for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.operators import Encoding, pytree
from oedipus_jax.recon import Reconstructor, SenseReconstructor, zero_filled
from oedipus_jax.studies.problem import density_weights

PENALTIES = ("wavelet", "invariant-wavelet", "tv", "none", "zero-filled")


@pytree
class ZeroFilled:
    """The coil-combined image with nothing filled in, at the image's own scale. Not for `jit`."""

    def default_lam(
        self, encoding: Encoding, samples: Array, weights: ArrayLike, noise_std: float | None
    ) -> None:
        return None

    def __call__(
        self, encoding: Encoding, samples: Array, weights: ArrayLike, lam: ArrayLike | None = None
    ) -> Array:
        fourier: Any = getattr(encoding, "encoding", encoding)  # Inside any off-resonance.
        if hasattr(fourier, "trajectory"):
            shots, chosen = np.asarray(fourier.trajectory), np.asarray(weights) > 0
            weights = density_weights(shots, chosen, encoding.image_shape)
        power = np.sum(np.abs(np.asarray(fourier.maps, complex)) ** 2, axis=0)
        image = np.asarray(zero_filled(encoding, samples, weights))
        return jnp.asarray((image / np.where(power > 0, power, np.inf)).astype(image.dtype))


def reconstructor_named(penalty: str) -> Reconstructor:
    """One of the `PENALTIES`."""
    if penalty not in PENALTIES:
        raise InputError(f"Unknown penalty {penalty!r}. Choose from {', '.join(PENALTIES)}.")
    return ZeroFilled() if penalty == "zero-filled" else SenseReconstructor(penalty)
