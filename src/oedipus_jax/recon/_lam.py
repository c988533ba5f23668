"""The default weight of the penalty."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax.operators import Encoding
from oedipus_jax.operators._linear import matmul, ratio, squared_modulus
from oedipus_jax.recon._cg import random_phases
from oedipus_jax.recon._inputs import check_measurements, check_nonnegative, normalise, peak
from oedipus_jax.recon._penalties import Penalty, PenaltyLike, TotalVariation, resolve_penalty

# Aliasing and errors in the maps act like noise of this fraction of a typical sample.
_MODEL_ERROR = 0.06
# One channel cannot tell noise from signal, but its error depends little on λ.
_SINGLE_CHANNEL_NOISE = 0.2
# A combination this weak is a silent or duplicate channel, and holds no noise either.
_SILENT = 1e-4
_STRENGTH = 1.4
_TV_STRENGTH = 0.7


def default_lam(
    encoding: Encoding,
    samples: ArrayLike,
    weights: ArrayLike,
    *,
    penalty: PenaltyLike = "wavelet",
    noise_std: ArrayLike | None = None,
) -> Array:
    """The λ that `reconstruct` uses when given none: a multiple of the error in Aᴴ diag(w) d.

    A sample's error is its noise together with a small fraction of a typical sample's size.
    Without `noise_std`, the noise is judged from how little the coils' samples are correlated.
    """
    check_measurements(encoding, samples, weights)
    check_nonnegative("noise_std", noise_std)
    arrays = jnp.asarray(samples), jnp.asarray(weights)
    return choose_lam(encoding, *arrays, resolve_penalty(penalty), noise_std)


@jax.jit
def choose_lam(
    encoding: Encoding,
    samples: Array,
    weights: Array,
    penalty: Penalty | None,
    noise_std: ArrayLike | None,
) -> Array:
    samples, weights, scale = normalise(encoding, samples, weights)
    if penalty is None:
        return jnp.zeros_like(scale)
    power = squared_modulus(samples).mean(0)
    counted = jnp.where(power > 0, weights, 0)  # Zero padding says nothing about the noise.
    counted = ratio(counted, counted.sum())
    power = jnp.where(power > 0, power, 1)
    typical = jnp.exp(jnp.sum(counted * jnp.log(power)) / 2)
    if noise_std is None:
        noise = typical * _noise_share(samples * jax.lax.rsqrt(power)[None], counted)
    else:
        noise = jnp.asarray(noise_std, scale.dtype) / scale
    error = jnp.hypot(noise, _MODEL_ERROR * typical)
    strength = _TV_STRENGTH if isinstance(penalty, TotalVariation) else _STRENGTH
    return strength * scale * error * _noise_gain(encoding, samples, weights)


def _noise_share(directions: Array, weights: Array) -> Array:
    """The weakest coil combination's share of the power: 1 for pure noise, near 0 for none."""
    if len(directions) == 1:
        return jnp.asarray(_SINGLE_CHANNEL_NOISE, weights.dtype)
    flat = directions.reshape(len(directions), -1)
    shares = jnp.linalg.eigvalsh(matmul(flat * weights.reshape(1, -1), flat.conj().T))
    return jnp.where(shares > _SILENT, shares, shares[-1]).min()


def _noise_gain(encoding: Encoding, samples: Array, weights: Array) -> Array:
    """The standard deviation of Aᴴ diag(w) n for unit noise, over the pixels that coils see."""
    noise = encoding.adjoint(random_phases(samples.shape, samples.dtype) * weights[None])
    scale = peak(noise)
    power = squared_modulus(noise * (1 / scale))
    # For complex Gaussian pixels E|n|⁴ = 2σ⁴, and unseen pixels add to neither sum.
    return scale * jnp.sqrt(ratio(jnp.sum(power**2), 2 * power.sum()))
