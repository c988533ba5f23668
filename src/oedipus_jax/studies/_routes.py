"""The searches that the methods are made of, on any tracker."""

import itertools
from collections.abc import Sequence

import numpy as np

from oedipus_jax.bounds import Candidates
from oedipus_jax.search import Tracker
from oedipus_jax.search.baselines import spread
from oedipus_jax.studies._driver import Driver, Stop

# Few wide groups are chosen, so excursions are short, and go both ways to leave local minima.
_WIDE_EXCURSIONS = (1, 2, -1, 3, -2, 4, 1, -3, 2, 5)
_WORTHWHILE_GAIN = 0.003


def wide_excursions(flips: int) -> list[int]:
    """As many short excursions as `flips` additions and removals allow."""
    spent = itertools.accumulate(2 * abs(length) for length in _WIDE_EXCURSIONS)
    return [length for length, total in zip(_WIDE_EXCURSIONS, spent, strict=True) if total <= flips]


def improve(
    driver: Driver,
    name: str,
    tracker: Tracker,
    start: np.ndarray,
    count: int,
    excursions: Sequence[int] = (),
    patience: int = 3,
) -> list[Stop]:
    """Go from `start` to `count` groups, then out and back. The stops at `count`, best first.

    It ends early once `patience` excursions in a row have gained next to nothing. A singular
    start gets more groups, evenly spread, until it is regular.
    """
    candidates = tracker.candidates
    fewest, most = int(np.sum(candidates.forced)), int(np.sum(candidates.allowed))
    turns = [int(np.clip(count + length, fewest, most)) for length in excursions]
    counts = [count, *itertools.chain.from_iterable((turn, count) for turn in turns)]

    def enough(values: np.ndarray) -> bool:
        earlier, latest = values[::2][:-patience], values[::2][-patience:]
        if len(values) % 2 == 0 or len(earlier) < 2 or not np.isfinite(latest.min()):
            return False
        return bool(earlier.min() - latest.min() < _WORTHWHILE_GAIN * abs(latest.min()))

    for attempt in itertools.count():
        label = f"{name}, attempt {attempt + 1}" if attempt else name
        size = int(start.sum())
        begin, *stops = driver.route(
            label, tracker, start, [size, *counts], lambda values: enough(values[1:])
        )
        if np.isfinite(begin.value) or size == most:
            break
        start = _grown(candidates, start, min(most, size + max(1, size * 2**attempt // 6)))
    return sorted(stops[::2], key=Stop.rank)


def _grown(candidates: Candidates, active: np.ndarray, count: int) -> np.ndarray:
    return spread(candidates, np.where(active, 1.0, 0.5), count)
