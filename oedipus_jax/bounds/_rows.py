"""A bound with its rows B_l stored, for wide groups that have no structure to exploit."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from oedipus_jax.bounds._bound import Bound
from oedipus_jax.bounds._candidates import Candidates
from oedipus_jax.bounds._criteria import Rule
from oedipus_jax.bounds._linalg import cholesky_factor, gram_matrix, map_rows
from oedipus_jax.bounds._model import Model
from oedipus_jax.operators import pytree
from oedipus_jax.operators._linear import adjoint_of, matmul, squared_modulus

_PROBES = 24  # The screen only ranks groups for a shortlist, so a rough estimate will do.


@pytree
class StoredRows:
    """The same `Information` as `bound`, where one group's Fisher matrix is one product.

    `rows` is (K, S, L, c).
    """

    bound: Bound
    rows: Array

    @property
    def candidates(self) -> Candidates:
        return self.bound.candidates

    @property
    def rule(self) -> Rule:
        return self.bound.rule

    def fisher(self, weights: Array) -> Array:
        return self.bound.fisher(weights)

    def values_of(self, fisher: Array) -> Array:
        return self.bound.values_of(fisher)

    def slopes_of(self, fisher: Array) -> tuple[Array, Array]:
        return self.bound.slopes_of(fisher)

    def screen(self, fisher: Array) -> Array:
        """tr Q_l, estimated from a few fixed random probes."""

        def member_screen(own: Array, model: Model, rows: Array) -> Array:
            shape = (_PROBES, *jax.eval_shape(model.error, model.unit(0)).shape)
            noise = jax.random.normal(jax.random.key(0), shape, model.dtype)
            probes = jax.vmap(adjoint_of(model.error, (model.size,)))(noise)
            spread = cho_solve((cholesky_factor(own), True), probes.T).T
            samples = matmul(spread, rows.reshape(model.size, -1))
            return squared_modulus(samples).reshape(_PROBES, *rows.shape[1:]).sum((0, 2)) / _PROBES

        return jax.vmap(member_screen)(fisher, self.bound.models, self.rows)

    def group_fisher(self, group: Array) -> Array:
        return jax.vmap(lambda rows: gram_matrix(rows[:, group].T))(self.rows)


def store_rows(bound: Bound) -> StoredRows:
    """Measure every atom once, so that one group's Fisher matrix is one product.

    Args:
        bound: any bound. Its K × S × samples complex numbers must fit in memory.

    Returns:
        The same bound, in the form that `LazyTracker` takes.

    Examples:
        >>> import jax
        >>> from oedipus_jax import bounds, operators
        >>> encoding = operators.cartesian_encoding(image_shape=(4, 4))
        >>> lines = bounds.make_candidates((4, 4), "lines")
        >>> bound = bounds.oracle_bound(encoding, [0, 5], lines, transform=operators.Identity())
        >>> len(jax.jit(bounds.store_rows)(bound).candidates)
        4
    """

    def member_rows(model: Model) -> Array:
        # Not `map_indices`, which would hold the rows twice while it joins its lanes.
        return map_rows(
            lambda index: bound.candidates.group(model.measure(model.unit(index))).T,
            jnp.arange(model.size),
            model.sample_count,
        )

    return StoredRows(bound, jax.vmap(member_rows)(bound.models))
