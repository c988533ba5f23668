"""What a greedy search needs from a bound: its value, kept up to date as groups come and go."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from oedipus_jax.bounds import Candidates
from oedipus_jax.operators import pytree

# By bits of precision: above rounding, so that symmetric groups tie on every machine.
_TIE = {64: 1e-10, 32: 1e-6}


@pytree
class Track:
    """Where a tracker stands.

    Attributes:
        active: (L,) the groups in the mask.
        value: the ensemble's criterion there.
        carried: the tracker's own pytree of whatever it needs to move on.
    """

    active: Array
    value: Array
    carried: Any


class Tracker(Protocol):
    """Scores the candidates of a bound. A pytree with pure methods."""

    @property
    def candidates(self) -> Candidates: ...

    def start(self, active: Array) -> Track:
        """Compute everything afresh. The value is infinite if the mask is singular."""

    def move(self, track: Track, wanted: Array) -> Track:
        """Add up to `wanted` of the best groups, or remove as many if it is negative.

        The mask comes back unchanged if no group can be flipped at finite cost.
        """


def movable(candidates: Candidates, active: Array, adding: Array) -> Array:
    """(L,) which groups may be added, or removed."""
    return jnp.where(adding, candidates.allowed & ~active, active & ~candidates.forced)


def cheapest(costs: Array) -> Array:
    """The index of the lowest cost. Costs equal to within rounding tie, and the first wins."""
    lowest = costs.min()
    return jnp.argmax(costs <= lowest + _TIE[jnp.finfo(costs.dtype).bits] * jnp.abs(lowest))
