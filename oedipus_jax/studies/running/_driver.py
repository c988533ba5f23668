"""Runs the pure searches in compiled chunks, and owns progress and checkpoints.

A design is a fixed sequence of named stages. Resuming replays it: finished stages return their
saved results, and the interrupted one continues from its saved state. Where a chunk ends never
changes the arithmetic, so a resumed run gives the same mask.
"""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from oedipus_jax.bounds._bound import Information
from oedipus_jax.search import CarriedTracker, _greedy, _relaxed
from oedipus_jax.search._greedy import GreedyState
from oedipus_jax.search._relaxed import RelaxedState
from oedipus_jax.search._tracker import Tracker
from oedipus_jax.studies.running._checkpoint import read_checkpoint, write_checkpoint

State = TypeVar("State")

SAVE_EVERY_SECONDS = 15.0
CHUNK_SECONDS = 1.5
_THREADED_SIZE = 1500
_CLOSED_GAP = 0.003
_LIVE = "live "

_init = jax.jit(_greedy.greedy_init)
_advance = jax.jit(_greedy.advance)
_is_stale = jax.jit(lambda state: state.stale)
_relaxed_init = jax.jit(_relaxed.relaxed_init)
_relaxed_step = jax.jit(_relaxed.relaxed_step)


def blas_threads_for(size: float) -> AbstractContextManager[Any]:
    """A context with one BLAS thread if the matrices to factorise are small.

    On those, further threads only wait for each other, which on a busy machine takes far longer
    than the work.
    """
    return threadpool_limits(1, "blas") if size < _THREADED_SIZE else nullcontext()


def compile_routes(tracker: Tracker) -> Iterator[None]:
    """Compile what `Driver.route` runs, for `meanwhile`."""
    start = _init.lower(tracker, tracker.candidates.allowed)
    start.compile()
    yield
    _advance.lower(tracker, start.out_info, 0, 0).compile()


def _count(state: GreedyState) -> int:
    return int(np.count_nonzero(np.asarray(state.track.active)))


class Stop(NamedTuple):
    """Where one leg of a route ended. The value is infinite if it fell short of its count."""

    active: np.ndarray
    value: float

    def rank(self) -> tuple[float, int]:
        """A sort key: the lowest value first, and among failures the one that got furthest."""
        return self.value, int(self.active.sum())


class Driver:
    """A context in which stages run. Leaving it by an interrupt saves; by success, cleans up."""

    def __init__(self, checkpoint: Path | None, fingerprint: str, progress: bool) -> None:
        self._path, self._fingerprint, self._progress = checkpoint, fingerprint, progress
        self._stages = read_checkpoint(checkpoint, fingerprint) if checkpoint else {}
        self._live: tuple[str, Any] | None = None
        self._saved_at = time.monotonic()
        if self._stages and progress:
            tqdm.write("Resuming from the checkpoint.", file=sys.stderr)

    def __enter__(self) -> "Driver":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self._save()
        elif kind is None and self._path:
            self._path.unlink(missing_ok=True)

    def once(self, name: str, compute: Callable[[], Sequence[Any]]) -> list[np.ndarray]:
        """The arrays that `compute` returns, computed only once across resumed runs."""
        if name not in self._stages:
            with self._bar(name, None):
                self._finish(name, compute())
        return self._stages[name]

    def values(self, name: str, tracker: Tracker, masks: Sequence[np.ndarray]) -> np.ndarray:
        """The tracker's value at each mask."""
        return self.once(
            name, lambda: [[_init(tracker, jnp.asarray(mask)).track.value for mask in masks]]
        )[0]

    def relax(
        self, name: str, information: Information, count: int, steps: int, unit: float | None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The next weights, the best ones, and the lower bound after at most `steps`.

        It ends once the bound is close, relative to `unit` or else to the value itself.
        """

        def advance(state: tuple[RelaxedState, Any]) -> tuple[RelaxedState, Any]:
            relaxed = _relaxed_step(information, state[0], count)
            best, bound = float(relaxed.best_value), float(relaxed.lower_bound)
            closed = not np.isfinite(best) or best - bound <= _CLOSED_GAP * (unit or abs(best))
            return relaxed, np.int32(steps if closed else int(state[1]) + 1)

        weights, best, bound = self._loop(
            name,
            start=lambda: (_relaxed_init(information, count), np.int32(0)),
            advance=advance,
            position=lambda state: (int(state[1]), steps),
            result=lambda state: (state[0].weights, state[0].best_weights, state[0].lower_bound),
        )
        return weights, best, float(bound)

    def route(
        self,
        name: str,
        tracker: Tracker,
        start: np.ndarray,
        counts: Sequence[int],
        enough: Callable[[np.ndarray], bool] = lambda values: False,
    ) -> list[Stop]:
        """Move greedily to each count in turn, until `enough` likes the values reached so far."""
        travelled = np.cumsum(np.abs(np.diff([start.sum(), *counts])) + 1)
        steps = 1

        def first_state() -> tuple[GreedyState, Any, Any, Any]:
            masks, values = np.zeros((len(counts), len(start)), bool), np.zeros(len(counts))
            return _init(tracker, jnp.asarray(start)), masks, values, np.int32(0)

        def advance(state: tuple[GreedyState, Any, Any, Any]) -> tuple[GreedyState, Any, Any, Any]:
            nonlocal steps
            greedy, masks, values, leg = state
            arrived = _count(greedy) == counts[leg]
            if not arrived and _is_stale(greedy):
                return _init(tracker, greedy.track.active), masks, values, leg
            if arrived or greedy.stuck:
                masks, values = np.array(masks), np.array(values)
                masks[leg], values[leg] = (
                    greedy.track.active,
                    greedy.track.value if arrived else np.inf,
                )
                return _greedy.resume(greedy), masks, values, np.int32(leg + 1)
            began = time.monotonic()
            # Rank updates factorise only a few rows, however large the bound is.
            with blas_threads_for(0) if isinstance(tracker, CarriedTracker) else nullcontext():
                greedy = jax.block_until_ready(_advance(tracker, greedy, counts[leg], steps))
            pace = CHUNK_SECONDS / max(time.monotonic() - began, 1e-3)
            steps = int(np.clip(steps * min(pace, 4), 1, 10_000))
            return greedy, masks, values, leg

        def position(state: tuple[GreedyState, Any, Any, Any]) -> tuple[int, int]:
            greedy, _, values, leg = state
            total = int(travelled[-1])
            if leg == len(counts) or enough(np.asarray(values)[:leg]):
                return total, total
            return int(travelled[leg]) - abs(_count(greedy) - counts[leg]) - 1, total

        def result(state: tuple[GreedyState, Any, Any, Any]) -> tuple[np.ndarray, np.ndarray]:
            return np.asarray(state[1])[: state[3]], np.asarray(state[2])[: state[3]]

        masks, values = self._loop(name, first_state, advance, position, result)
        return [Stop(mask, float(value)) for mask, value in zip(masks, values, strict=True)]

    def _loop(
        self,
        name: str,
        start: Callable[[], State],
        advance: Callable[[State], State],
        position: Callable[[State], tuple[int, int]],
        result: Callable[[State], Sequence[Any]],
    ) -> list[np.ndarray]:
        if name in self._stages:
            return self._stages[name]
        with self._bar(name, None):
            if saved := self._stages.get(_LIVE + name):
                layout = jax.tree.structure(jax.eval_shape(start))
                state = jax.tree.unflatten(layout, [jnp.asarray(leaf) for leaf in saved])
                self._live = (name, state)
                del self._stages[_LIVE + name], saved
            else:
                state = start()
            done, total = position(state)
        with self._bar(name, total, done) as bar:
            while done < total:
                self._live = (name, state)
                self._save_if_due()
                state = advance(state)
                done, total = position(state)
                bar.update(max(0, done - bar.n))
        self._finish(name, result(state))
        return self._stages[name]

    def _finish(self, name: str, arrays: Sequence[Any]) -> None:
        self._stages[name], self._live = [np.asarray(array) for array in arrays], None
        self._save_if_due()

    def _bar(self, name: str, total: int | None, done: int = 0) -> tqdm:
        layout = (
            "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
            if total
            else "{desc} ..."
        )
        return tqdm(
            desc=name,
            total=total,
            initial=done,
            bar_format=layout,
            leave=bool(total),
            # A log file cannot take back a passing label, and would fill with cursor movements.
            disable=not (self._progress and (total or sys.stderr.isatty())),
            position=None if sys.stderr.isatty() else 0,
            mininterval=0.2 if sys.stderr.isatty() else 10,
        )

    def _save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= SAVE_EVERY_SECONDS:
            self._save()

    def _save(self) -> None:
        began, stages = time.monotonic(), dict(self._stages)
        if self._path is None:
            return
        if self._live:
            name, state = self._live
            stages[_LIVE + name] = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
        write_checkpoint(self._path, self._fingerprint, stages)
        # Large states are saved less often, so that saving stays a few percent of the time.
        self._saved_at = time.monotonic() + 30 * (time.monotonic() - began) * bool(
            SAVE_EVERY_SECONDS
        )
