"""The Bayesian bound: the posterior variance of the whole image under a Gaussian prior."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.bounds._bound import Bound
from oedipus_jax.bounds._candidates import Candidates
from oedipus_jax.bounds._criteria import Criterion, Rule
from oedipus_jax.bounds._ensemble import assemble, member_pairs
from oedipus_jax.bounds._model import Model
from oedipus_jax.bounds._prior import Prior, SpectralShaping
from oedipus_jax.operators import Encoding, fft2c, ifft2c
from oedipus_jax.operators._cartesian import is_plain_cartesian
from oedipus_jax.operators._linear import squared_modulus

_SMEARED_SHARE = 1e-2  # Of the smeared spectrum: enough to matter only beside a sharp peak.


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

    Args:
        encodings: one measurement model A, or a list of T. Coil counts may differ.
        priors: one prior, or a list of K.
        candidates: the groups that weights refer to.
        noise_std: σ, of one complex sample.
        mismatch: errors in the coil maps, as extra noise of this size relative to the signal
            at each k-space position. It needs Cartesian encodings and an estimated prior.
        criterion: `AOptimal()` (the trace, by default), `DOptimal()` or your own.
        rule: the members' "mean" or their "worst".
        roi: (row, column) weights of the pixels' variances, for the A-criterion.
        paired: K members, prior k with encoding k, in place of all K × T combinations.

    Returns:
        A bound whose `value` inverts an N × N matrix; `probe_trace` estimates it at any size.

    Examples:
        >>> import jax, numpy as np
        >>> from oedipus_jax import bounds, operators
        >>> encoding = operators.cartesian_encoding(image_shape=(4, 4))
        >>> lines = bounds.make_candidates((4, 4), "lines")
        >>> prior = bounds.Prior(operators.Identity(), np.ones((4, 4)))
        >>> bound = bounds.bayes_bound(encoding, prior, lines, noise_std=1.0)
        >>> print(f"{jax.jit(bound.value)(np.ones(4)):.2f}")  # Each of 16 variances halves.
        8.00
    """
    models = [
        _bayes_model(encoding, prior, jnp.asarray(noise_std), mismatch, roi)
        for prior, encoding in member_pairs(priors, encodings, paired)
    ]
    return assemble(models, candidates, criterion, rule, roi)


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
        if not (isinstance(transform, SpectralShaping) and is_plain_cartesian(encoding)):
            raise InputError(
                "Coil-map mismatch needs a plain Cartesian encoding and a prior from "
                "estimate_prior. Set `mismatch` to 0."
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
