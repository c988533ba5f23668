"""Preconditioned conjugate gradients, and circulant approximations to precondition with."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from oedipus_jax.operators._linear import inner, ratio, squared_modulus

Operator = Callable[[Array], Array]

_PROBES = 4


def conjugate_gradients(
    operator: Operator,
    target: Array,
    precondition: Operator,
    steps: ArrayLike,
    tolerance: ArrayLike,
) -> tuple[Array, Array, Array]:
    """Solve `operator(x) = target` from zero; return x, its residual and the steps taken.

    The operator need only be real-linear, symmetric and positive semidefinite. The tolerance is
    on the residual's norm, relative to the target's.
    """
    # Past rounding level, the steps on a singular system grow without bound.
    floor = jnp.maximum(tolerance, 10 * jnp.finfo(target.dtype).eps) ** 2 * inner(target, target)

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, residual, _, _, count = state
        return (count < steps) & (inner(residual, residual) > floor)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, previous, count = state
        preconditioned = precondition(residual)
        energy = inner(residual, preconditioned)
        direction = preconditioned + ratio(energy, previous) * direction
        response = operator(direction)
        length = ratio(energy, inner(direction, response))
        solution, residual = solution + length * direction, residual - length * response
        return solution, residual, direction, energy, count + 1

    zero = jnp.zeros_like(target)
    start: tuple[Array, ...] = (zero, target, zero, jnp.zeros((), zero.real.dtype), jnp.int32(0))
    solution, residual, _, _, count = jax.lax.while_loop(unfinished, step, start)
    return solution, residual, count


def random_phases(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """A fixed white probe: entries of modulus one, the same at every call."""
    return jnp.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random(shape)), dtype)


def probed_spectrum(operator: Operator, image: Array) -> Array:
    """The operator's gain at each (uncentred) frequency of images like `image`.

    This is exact for a convolution. Otherwise it estimates the norms of the operator's rows in
    the Fourier basis, which unlike an estimate of the diagonal cannot turn negative.
    """

    def power(probe: Array) -> Array:
        return squared_modulus(jnp.fft.fft2(operator(jnp.fft.ifft2(probe))))

    probes = random_phases((_PROBES, *image.shape), image.dtype)
    return jnp.sqrt(jax.lax.map(power, probes).mean(0))


def circulant_inverse(spectrum: Array) -> Operator:
    """Divide by `spectrum` in the Fourier domain, leaving out frequencies that nothing sees."""
    seen = spectrum > 10 * jnp.finfo(spectrum.dtype).eps * spectrum.max()
    inverse = ratio(1.0, jnp.where(seen, spectrum, 0))
    return lambda image: jnp.fft.ifft2(jnp.fft.fft2(image) * inverse)
