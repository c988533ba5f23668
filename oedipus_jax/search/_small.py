"""One small Hermitian matrix per candidate, stored (c, c, L).

With L last and the loops over c unrolled, the work vectorises across candidates. Batched LAPACK
and matrix products only win once c is large, as for whole lines.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from oedipus_jax.bounds._linalg import dagger, singular_below
from oedipus_jax.operators._linear import matmul

WIDEST_UNROLLED = 16  # Unrolled code, and the time to compile it, grows with c.
_LONGEST_SUM = 5  # XLA fails to vectorise a longer fused sum.
LONGEST_PRODUCT = 256  # Long enough for an efficient matrix product, with a bounded workspace.


def add_outer(total: Array, left: Array, right: Array) -> Array:
    """total + Σ_k left[k, a, l] · conj(right[k, b, l]), for (k, c, L) inputs."""
    terms, width, _ = left.shape
    if width > WIDEST_UNROLLED:
        product = matmul(left.transpose(2, 1, 0), right.conj().transpose(2, 0, 1))
        return total + product.transpose(1, 2, 0)
    return sum((_outer(left[k], right[k]) for k in range(terms)), total)


def run_length(terms: int, width: int) -> int:
    """How many terms to hand `add_outer` at once: a divisor of `terms`."""
    longest = _LONGEST_SUM if width <= WIDEST_UNROLLED else LONGEST_PRODUCT
    return max(n for n in range(1, longest + 1) if terms % n == 0)


def update_terms(h: Array, half_q: Array, sign: Array) -> tuple[Array, Array, Array]:
    """log det(A), tr(A⁻¹ Q) and whether A is safely definite, for A = I + sign·H: each (L,)."""
    q = half_q + half_q.swapaxes(0, 1).conj()
    matrices = jnp.eye(len(h), dtype=h.dtype)[..., None] + sign[None, None] * h
    if len(h) > WIDEST_UNROLLED:
        return dense_terms(matrices.transpose(2, 0, 1), q.transpose(2, 0, 1))
    pivots, trace = _eliminate(matrices, q)
    return jnp.log(pivots).sum(0), trace, (pivots > singular_below(h.dtype)).all(0)


def dense_terms(matrices: Array, q: Array) -> tuple[Array, Array, Array]:
    """`update_terms` for matrices A and Q on the last two axes."""
    lower = jnp.linalg.cholesky((matrices + dagger(matrices)) / 2, symmetrize_input=False)
    pivots = jnp.diagonal(lower, axis1=-2, axis2=-1).real ** 2
    trace = jnp.trace(cho_solve((lower, True), q), axis1=-2, axis2=-1).real
    return jnp.log(pivots).sum(-1), trace, (pivots > singular_below(q.dtype)).all(-1)


def _outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None].conj()


def _eliminate(a: Array, q: Array) -> tuple[Array, Array]:
    """Reduce A to its pivots by congruences, and Q alongside: then tr(A⁻¹Q) = Σ Q_kk / pivot_k."""
    pivots, trace = [], jnp.zeros_like(a[0, 0].real)
    for _ in range(len(a)):
        pivot, corner = a[0, :1].real, q[0, :1].real
        pivots.append(pivot)
        trace += (corner / pivot)[0]
        multipliers = a[1:, 0] * (1 / pivot)
        shifted = q[1:, 0] - multipliers * (corner / 2)
        a = a[1:, 1:] - _outer(multipliers, a[1:, 0])
        q = q[1:, 1:] - _outer(multipliers, shifted) - _outer(shifted, multipliers)
    return jnp.concatenate(pivots), trace
