"""Criteria: the number that a design minimises, from a Fisher matrix."""

from typing import Literal, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from oedipus_jax.bounds._linalg import (
    cholesky_factor,
    hermitian_inverse,
    map_indices,
    take_rows,
    trace_of_inverse,
)
from oedipus_jax.bounds._model import Model
from oedipus_jax.operators import pytree

Rule = Literal["mean", "worst"]


class Criterion(Protocol):
    """A differentiable cost of one member's Fisher matrix, as a pytree. Lower is better."""

    def value(self, fisher: Array, model: Model) -> Array:
        """The cost of `fisher` (S, S); NaN or infinite if it is singular.

        The coefficients' covariance is diag(model.scale) F⁻¹ diag(model.scale).
        """


@runtime_checkable
class RankUpdateCriterion(Criterion, Protocol):
    """A criterion whose change under one group follows from that group's H and Q."""

    def change(self, sign: Array, log_det: Array, trace: Array) -> Array:
        """The change when a group is added (sign +1) or removed (-1).

        `log_det` is log det(I + sign·H) and `trace` is tr[(I + sign·H)⁻¹ Q].
        """


@pytree
class AOptimal:
    """The total variance tr(W F⁻¹), over the coefficients or the model's region of interest."""

    def value(self, fisher: Array, model: Model) -> Array:
        if model.roi is None:
            return trace_of_inverse(fisher, model.scale)
        columns = hermitian_inverse(fisher).conj()
        return map_indices(
            lambda index: take_rows(model.weigh(take_rows(columns, index)), index).real,
            model.size,
            model.roi.size,
        ).sum()

    def change(self, sign: Array, log_det: Array, trace: Array) -> Array:
        return -sign * trace


@pytree
class DOptimal:
    """The log-determinant of the coefficients' covariance."""

    def value(self, fisher: Array, model: Model) -> Array:
        scale = jnp.where(model.scale > 0, model.scale, 1)
        return 2 * jnp.sum(jnp.log(scale / jnp.diagonal(cholesky_factor(fisher)).real))

    def change(self, sign: Array, log_det: Array, trace: Array) -> Array:
        return -log_det


def infinite_if_nan(values: Array) -> Array:
    """A singular bound is infinite; NaN is only how the factorisation reports it."""
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def combine(values: Array, rule: Rule) -> Array:
    """The ensemble's value, from its members' along axis 0."""
    return values.mean(0) if rule == "mean" else values.max(0)


def combine_changes(values: Array, changes: Array, rule: Rule) -> Array:
    """The ensemble's change, from members' values (K,) and their changes (K, ...)."""
    if rule == "mean":
        return changes.mean(0)
    # Subtract first: a change can be far below the rounding error of a value.
    slack = (values - values.max()).reshape(-1, *[1] * (changes.ndim - 1))
    return (slack + changes).max(0)
