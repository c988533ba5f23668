"""One wavelet level as sums of shifted slices, which skips the zeros of its banded matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tap = tuple[int, int, float]
"""Which half of the input, how far ahead in it, and the weight."""


def split_bands(values: Array, matrix: np.ndarray, axis: int) -> Array:
    """`matrix @ values` along an axis of even length, for a level's analysis matrix."""
    phases = [jax.lax.slice_in_dim(values, phase, None, 2, axis) for phase in (0, 1)]
    return jnp.concatenate(_filter(phases, _taps(matrix), axis), axis)


def merge_bands(values: Array, matrix: np.ndarray, axis: int) -> Array:
    """The transpose, and inverse, of `split_bands`."""
    by_band = _taps(matrix)
    by_phase = [
        [
            (band, -ahead, weight)
            for band, taps in enumerate(by_band)
            for source, ahead, weight in taps
            if source == phase
        ]
        for phase in (0, 1)
    ]
    phases = _filter(jnp.split(values, 2, axis), by_phase, axis)
    return jnp.stack(phases, axis + 1).reshape(values.shape)


def _taps(matrix: np.ndarray) -> list[list[Tap]]:
    """Each band's filter over the even and odd samples. Its other rows are shifts of its first."""
    half = len(matrix) // 2
    return [
        [
            (sample % 2, (sample // 2 + half // 2) % half - half // 2, float(row[sample]))
            for sample in np.flatnonzero(row).tolist()
        ]
        for row in matrix[::half]
    ]


def _filter(halves: list[Array], filters: list[list[Tap]], axis: int) -> list[Array]:
    length = halves[0].shape[axis]
    reach = max(abs(ahead) for taps in filters for _, ahead, _ in taps)

    def part(values: Array, start: int, size: int) -> Array:
        return jax.lax.slice_in_dim(values, start, start + size, axis=axis)

    # Fused with the wrapping before it or the interleaving after, the sum is not vectorised.
    wrapped = jax.lax.optimization_barrier(
        [
            jnp.concatenate([part(x, length - reach, reach), x, part(x, 0, reach)], axis)
            for x in halves
        ]
    )
    return jax.lax.optimization_barrier(
        [
            sum(weight * part(wrapped[half], reach + ahead, length) for half, ahead, weight in taps)
            for taps in filters
        ]
    )
