"""nufftax's transforms, over any leading axes and with exact derivatives in the positions.

Its top-level functions take one batch axis, so they fail under `vmap` once coils use that axis,
and their derivatives rely on rank promotion. The plain JAX functions beneath them do neither.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from oedipus_jax._errors import import_extra
from oedipus_jax.operators._linear import like

_OVERSAMPLING = 2.0  # nufftax's default


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def to_samples(positions: Array, images: Array, tolerance: float) -> Array:
    """Σₚ x[p] exp(−2πi k·p), for k (2, M) and p counted from index n // 2: (..., M)."""
    transform = import_extra("nufftax.transforms.nufft2", "nufft").nufft2d2
    rows, columns = _radians(positions, images, images.shape[-2:], tolerance)
    with jax.numpy_rank_promotion("allow"):
        flat = transform(columns, rows, images.reshape(-1, *images.shape[-2:]), tolerance, -1)
    return flat.reshape(*images.shape[:-2], -1).astype(images.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def to_images(positions: Array, samples: Array, shape: tuple[int, int], tolerance: float) -> Array:
    """The adjoint of `to_samples`: (..., *shape)."""
    transform = import_extra("nufftax.transforms.nufft1", "nufft").nufft2d1
    rows, columns = _radians(positions, samples, shape, tolerance)
    with jax.numpy_rank_promotion("allow"):
        flat = transform(columns, rows, samples.reshape(-1, len(rows)), shape[::-1], tolerance, 1)
    return flat.reshape(*samples.shape[:-1], *shape).astype(samples.dtype)


def _to_samples_jvp(tolerance: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (positions, images), (moves, image_change) = primals, tangents
    samples = to_samples(positions, images, tolerance)
    change = jnp.zeros_like(samples)
    if _is_perturbed(image_change):
        change += to_samples.fun(positions, image_change, tolerance)
    if _is_perturbed(moves):
        for move, ramp in zip(moves, _ramps(images.shape[-2:]), strict=True):
            slope = to_samples(positions, images * like(ramp, images), tolerance)
            change -= slope * like(move, slope)
    return samples, change


def _to_images_jvp(
    shape: tuple[int, int], tolerance: float, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (positions, samples), (moves, sample_change) = primals, tangents
    images = to_images(positions, samples, shape, tolerance)
    change = jnp.zeros_like(images)
    if _is_perturbed(sample_change):
        change += to_images.fun(positions, sample_change, shape, tolerance)
    if _is_perturbed(moves):
        for move, ramp in zip(moves, _ramps(shape), strict=True):
            moved = to_images.fun(positions, samples * like(move, samples), shape, tolerance)
            change += moved * like(ramp, moved)
    return images, change


to_samples.defjvp(_to_samples_jvp, symbolic_zeros=True)
to_images.defjvp(_to_images_jvp, symbolic_zeros=True)


def _is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _ramps(shape: tuple[int, ...]) -> list[np.ndarray]:
    """2πi p along each axis: the factor that a derivative in k brings down."""
    return [2j * np.pi * (p - n // 2) for p, n in zip(np.indices(shape), shape, strict=True)]


def _radians(
    positions: Array, values: Array, shape: tuple[int, ...], tolerance: float
) -> list[Array]:
    """The positions for nufftax, kept a few rounding errors clear of its fine grid's half cells.

    There it picks a window by rounding, which XLA may repeat with and without a fused multiply-add.
    The weights would then belong to the neighbouring window, and the sample be quite wrong.
    """
    nufftax, real = import_extra("nufftax.transforms.nufft2", "nufft"), jnp.finfo(values.dtype)
    width = nufftax.compute_kernel_params(tolerance, _OVERSAMPLING).nspread
    radians = []
    for cycles, pixels in zip(positions.astype(real.dtype), shape, strict=True):
        halves = 2 * nufftax.compute_grid_size(pixels, _OVERSAMPLING, width)
        place, margin = cycles * halves, 3 * float(real.eps) * halves
        edge = jnp.round(place)
        near = (place > edge - margin) & (place < edge + margin)
        radians.append(2 * np.pi * jnp.where(near, (edge + margin) / halves, cycles))
    return radians
