"""The Bayesian bound: the posterior variance of the whole image under a Gaussian prior."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.bounds._bound import Bound
from oedipus_jax.bounds._candidates import Candidates
from oedipus_jax.bounds._criteria import Criterion, Rule
from oedipus_jax.bounds._ensemble import assemble, member_pairs
from oedipus_jax.bounds._model import Model
from oedipus_jax.bounds._prior import Prior, SpectralShaping
from oedipus_jax.operators import CartesianEncoding, Encoding, fft2c, ifft2c
from oedipus_jax.operators._linear import adjoint_of, squared_modulus

_SMEARED_SHARE = 1e-2


def bayes_bound(
    encodings: Encoding | Sequence[Encoding],
    priors: Prior | Sequence[Prior],
    candidates: Candidates,
    *,
    noise_std: ArrayLike,
    mismatch: float = 0.0,
    criterion: Criterion | None = None,
    rule: Rule = "mean",
    roi: ArrayLike | None = None,
    paired: bool = False,
) -> Bound:
    """The bound (Aᴴ diag(w) A / σ² + K⁻¹)⁻¹ with K = Ψ† Λ Ψ†ᴴ, in units of σ². Traceable.

    Its `value` inverts an N × N matrix; `probe_trace` estimates it at any size.

    Args:
        priors: one prior, or a list of K.
        noise_std: σ, of one complex sample.
        mismatch: errors in the coil maps, as extra noise of this size relative to the signal
            at each k-space position. It needs Cartesian encodings and an estimated prior.

    The other arguments are those of `oracle_bound`.
    """
    models = [
        _bayes_model(encoding, prior, jnp.asarray(noise_std), mismatch, roi)
        for prior, encoding in member_pairs(priors, encodings, paired)
    ]
    return assemble(models, candidates, criterion, rule, roi)


def probe_trace(
    bound: Bound, weights: ArrayLike, key: Array, probes: int = 8
) -> tuple[Array, Array]:
    """An unbiased estimate of each member's Bayesian trace, and its standard error: each (K,).

    Every probe is one conjugate-gradient solve, so memory grows only with the image.
    """
    grid = bound.candidates.to_mask(bound.group_weights(weights))

    def one_probe(model: Model, key: Array) -> Array:
        # The posterior is nearly diagonal in k-space, and such probes sum a diagonal exactly.
        angles = jax.random.uniform(key, model.encoding.image_shape, grid.dtype, 0, 2 * jnp.pi)
        probe = adjoint_of(model.error, (model.size,))(ifft2c(jnp.exp(1j * angles)))
        return jnp.vdot(probe, _solve(model, grid, probe), precision="highest").real

    samples = jax.lax.map(
        lambda key: jax.vmap(one_probe, (0, None))(bound.models, key), jax.random.split(key, probes)
    )
    return samples.mean(0), samples.std(0, ddof=1) / probes**0.5


def probe_variance_map(bound: Bound, weights: ArrayLike, key: Array, probes: int = 8) -> Array:
    """(K, row, column) the mean square of draws from the posterior: `variance_map`, with noise."""
    grid = bound.candidates.to_mask(bound.group_weights(weights))

    def one_draw(model: Model, key: Array) -> Array:
        prior_key, noise_key = jax.random.split(key)
        shape = jax.eval_shape(model.measure, model.unit(0)).shape
        noise = jax.random.normal(noise_key, shape, model.dtype) * jnp.sqrt(grid)[None]
        source = adjoint_of(model.measure, (model.size,))(noise)
        source += jax.random.normal(prior_key, (model.size,), model.dtype)
        return squared_modulus(model.image(_solve(model, grid, source)))

    return jax.lax.map(
        lambda key: jax.vmap(one_draw, (0, None))(bound.models, key), jax.random.split(key, probes)
    ).mean(0)


def _solve(model: Model, grid: Array, right: Array) -> Array:
    return cg(lambda v: model.prior * v + model.gram(v, grid), right, tol=1e-3, maxiter=5000)[0]


def _signal_power(maps: Array, spectrum: Array, envelope: Array) -> Array:
    """Roughly the power at each k-space position, summed over coils."""
    coil_gain = jnp.mean(squared_modulus(maps).sum(0) * envelope)
    # The coils smear the spectrum. That matters only beside a peak as sharp as a phantom's,
    # where samples would otherwise seem to measure the peak with unbounded accuracy.
    smear = squared_modulus(fft2c(maps)).sum(0) / spectrum.size**0.5
    smeared = jnp.abs(fft2c(ifft2c(spectrum) * ifft2c(smear)))
    return jnp.maximum(coil_gain * spectrum, _SMEARED_SHARE * smeared)


def _bayes_model(
    encoding: Encoding, prior: Prior, noise_std: Array, mismatch: float, roi: ArrayLike | None
) -> Model:
    transform, scale = prior.transform, jnp.sqrt(prior.variances).ravel()
    noise = jnp.ones(encoding.sample_shape)
    if isinstance(transform, SpectralShaping):
        transform = SpectralShaping(transform.gain / noise_std)
    else:
        scale = scale / noise_std
    if mismatch:
        if not (
            isinstance(transform, SpectralShaping)
            and isinstance(encoding, CartesianEncoding)
            and encoding.sample_shape == encoding.image_shape
        ):
            raise InputError(
                "Coil-map mismatch needs a plain Cartesian encoding and a prior from "
                "estimate_prior. Set mismatch to 0."
            )
        noise += mismatch**2 * _signal_power(encoding.maps, transform.gain**2, prior.variances)
    return Model(
        encoding,
        transform,
        jnp.arange(scale.size, dtype=jnp.int32),
        scale,
        prior=jnp.ones_like(scale),
        coefficient_shape=prior.variances.shape,
        precision=1 / noise,
        roi=jnp.ones(encoding.image_shape) if roi is None else jnp.asarray(roi, float),
    )
