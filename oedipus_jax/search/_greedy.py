"""Backward selection, forward selection and exchange, as pure functions of any tracker."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax.operators import pytree
from oedipus_jax.search._tracker import Track, Tracker


@pytree
class GreedyState:
    """A greedy search between two steps.

    Attributes:
        track: the mask (`track.active`) and its value (`track.value`).
        stuck: the last step could not move, because every choice makes the bound singular.
        flips: groups added or removed since `greedy_init`.
        first_value: the value at `greedy_init`.
    """

    track: Track
    stuck: Array
    flips: Array
    first_value: Array

    @property
    def count(self) -> Array:
        """How many groups are active."""
        return self.track.active.sum(dtype=jnp.int32)

    @property
    def stale(self) -> Array:
        """Whether rounding errors may have built up enough that `greedy_init` should run again."""
        value = self.track.value
        if jnp.finfo(value.dtype).bits == 64:
            swing, due = 1e4, jnp.array(False)
        else:
            swing, due = 30.0, self.flips >= jnp.maximum(2 * self.count, 2000)
        # Subtracting most of a large variance leaves few correct digits in what remains.
        shrunk = (value > 0) & (value * swing < self.first_value)
        return (self.flips > 0) & (due | shrunk | self.stuck)


def greedy_init(tracker: Tracker, active: ArrayLike) -> GreedyState:
    """Start from a boolean (L,) choice of groups."""
    track = tracker.start(jnp.asarray(active, bool))
    return GreedyState(track, ~jnp.isfinite(track.value), jnp.int32(0), track.value)


def greedy_step(tracker: Tracker, state: GreedyState, count: ArrayLike) -> GreedyState:
    """Move toward `count` active groups: remove the cheapest ones, or add the most useful."""
    wanted = jnp.asarray(count, jnp.int32) - state.count
    track = tracker.move(state.track, wanted)
    flips = jnp.sum(track.active != state.track.active, dtype=jnp.int32)
    broken = ~jnp.isfinite(track.value)
    active = jnp.where(broken, state.track.active, track.active)
    return GreedyState(
        Track(active, jnp.where(broken, jnp.inf, track.value), track.carried),
        broken | ((flips == 0) & (wanted != 0)),
        state.flips + jnp.where(broken, 0, flips),
        state.first_value,
    )


def advance(
    tracker: Tracker, state: GreedyState, count: ArrayLike, steps: ArrayLike
) -> GreedyState:
    """At most `steps` steps toward `count`, stopping early when stuck or stale."""

    def unfinished(loop: tuple[Array, GreedyState]) -> Array:
        done, state = loop
        return (done < steps) & (state.count != count) & ~state.stuck & ~state.stale

    return jax.lax.while_loop(
        unfinished,
        lambda loop: (loop[0] + 1, greedy_step(tracker, loop[1], count)),
        (jnp.int32(0), state),
    )[1]


def select(tracker: Tracker, count: ArrayLike, start: ArrayLike | None = None) -> GreedyState:
    """Select `count` groups greedily. Traceable; check `stuck` on the result.

    Without `start` this is backward selection from all allowed groups. From a `start` with fewer
    than `count` groups it is forward selection.
    """
    first = tracker.candidates.allowed if start is None else start
    return _reach(tracker, greedy_init(tracker, first), count)


def exchange(tracker: Tracker, start: ArrayLike, excursions: ArrayLike) -> tuple[Array, Array]:
    """Improve a mask at its own count. Traceable; returns the best mask seen and its value.

    For each n in `excursions`, add n groups greedily and remove n (the reverse if n < 0).
    """
    state = greedy_init(tracker, start)
    count, candidates = state.count, tracker.candidates
    turns = jnp.clip(
        count + jnp.asarray(excursions, jnp.int32),
        candidates.forced.sum(dtype=jnp.int32),
        candidates.allowed.sum(dtype=jnp.int32),
    )

    def leg(loop: tuple, target: Array) -> tuple[tuple, None]:
        state, best, best_value = loop
        state = _reach(tracker, resume(state), target)
        better = (state.count == count) & (state.track.value < best_value)
        best = jnp.where(better, state.track.active, best)
        return (state, best, jnp.where(better, state.track.value, best_value)), None

    targets = jnp.stack([turns, jnp.full_like(turns, count)], axis=1).ravel()
    return jax.lax.scan(leg, (state, state.track.active, state.track.value), targets)[0][1:]


def resume(state: GreedyState) -> GreedyState:
    """Let a search that could go no further one way turn back."""
    return GreedyState(
        state.track, ~jnp.isfinite(state.track.value), state.flips, state.first_value
    )


def _reach(tracker: Tracker, state: GreedyState, count: ArrayLike) -> GreedyState:
    def refresh_and_advance(state: GreedyState) -> GreedyState:
        state = jax.lax.cond(
            state.stale, lambda: greedy_init(tracker, state.track.active), lambda: state
        )
        return advance(tracker, state, count, len(tracker.candidates))

    return jax.lax.while_loop(
        lambda state: (state.count != count) & (state.stale | ~state.stuck),
        refresh_and_advance,
        state,
    )
