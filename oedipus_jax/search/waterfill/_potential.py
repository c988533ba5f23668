"""The field that samples raise around themselves and around their mirror images."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from oedipus_jax.bounds import Candidates
from oedipus_jax.operators import pytree, static


@pytree
class PairPotential:
    """Kernels on the candidates' layout, padded so that no window needs a test for the edge.

    Attributes:
        kernels: the pair kernel and perhaps the mirror kernel, stacked, with the layout's axes.
        pivot: the sum of a site and its mirror image.
        layout: the candidates' own.
        leading: how many axes come before those of the plane. They are not mirrored.
    """

    kernels: Array
    pivot: Array
    layout: tuple[int, ...] = static()
    leading: int = static()

    @property
    def reach(self) -> np.ndarray:
        return np.array(self.kernels.shape[1:]) // 2

    @property
    def margin(self) -> np.ndarray:
        """Wide enough to hold the clamped window of an image that falls far off the grid."""
        return np.array(self.kernels.shape[1:]) * (np.arange(len(self.layout)) >= self.leading)

    def padded(self, values: Array, fill: float) -> Array:
        widths = np.stack([self.margin] * 2, 1)
        return jnp.pad(values.reshape(self.layout), widths, constant_values=fill)

    def cropped(self, values: Array) -> Array:
        return jax.lax.slice(values, tuple(self.margin), tuple(self.margin + self.layout)).ravel()

    def sites(self, groups: Array) -> Array:
        """(group, axis) coordinates in the padded layout."""
        return jnp.stack(jnp.unravel_index(groups, self.layout), 1) + self.margin[None]

    def deposit(self, field: Array, site: Array, sign: int) -> Array:
        """The field after a sample is added (1) or removed (−1)."""
        mirrored = np.arange(len(self.layout)) >= self.leading
        centres = site, jnp.where(mirrored, self.pivot + 2 * self.margin - site, site)
        for kernel, centre in zip(self.kernels, centres, strict=False):
            corner = centre - self.reach
            patch = window(field, corner, kernel.shape) + sign * kernel
            field = jax.lax.dynamic_update_slice(
                field, patch, tuple(corner), allow_negative_indices=False
            )
        return field

    def field(self, error: Array) -> Array:
        """Half the energy that a new sample adds at each site, given the (L,) mask less density."""
        error = self.padded(error, 0)
        sources, own = [error], jnp.zeros_like(error)
        if len(self.kernels) > 1:
            reflected, own = error, self.kernels[1] / 2  # Near the echo, it meets its own image.
            for axis in range(self.leading, error.ndim):
                index = jnp.arange(error.shape[axis])
                images = self.pivot[axis] + 2 * self.margin[axis] - index
                reflected = _take(reflected, images, axis)
                own = _take(own, index - images + self.reach[axis], axis)
            sources.append(reflected)
        axes = tuple(range(-error.ndim, 0))
        spectra = jnp.fft.rfftn(jnp.stack(sources), axes=axes)
        spectra *= jnp.fft.rfftn(self.kernels, error.shape, axes)
        return own + jnp.roll(jnp.fft.irfftn(spectra.sum(0), error.shape), -self.reach, axes)


def pair_potential(
    candidates: Candidates,
    kernel: ArrayLike,
    mirror: ArrayLike | None,
    echo: ArrayLike,
    dtype: DTypeLike,
) -> PairPotential:
    """The potential of `place`'s arguments."""
    leading = len(candidates.shape[:-2])
    kernels = jnp.asarray([kernel] if mirror is None else [kernel, mirror], dtype)
    twice_echo = jnp.rint(2 * jnp.broadcast_to(echo, kernels.ndim - 1)).astype(int)
    pivot = 2 * (np.array(candidates.layout) // 2) + jnp.pad(twice_echo, (leading, 0))
    kernels = jnp.expand_dims(kernels, range(1, leading + 1))
    return PairPotential(kernels, pivot, candidates.layout, leading)


def window(values: Array, corner: Array, shape: tuple[int, ...] | np.ndarray) -> Array:
    """The block of this shape that starts at `corner`, moved if need be to lie inside."""
    return jax.lax.dynamic_slice(values, tuple(corner), tuple(shape), allow_negative_indices=False)


def _take(values: Array, index: Array, axis: int) -> Array:
    """The entries at `index`, and zero beyond either end."""
    index = jnp.where(index < 0, values.shape[axis], index)
    return jnp.take(values, index, axis, mode="fill", fill_value=0)
