"""The searches that the methods are made of, on any tracker."""

import itertools
from collections.abc import Sequence

import numpy as np

from oedipus_jax.search import Tracker
from oedipus_jax.search.baselines import spread
from oedipus_jax.studies.running._driver import Driver, Stop

Excursion = tuple[int, ...]
"""The counts to turn at, relative to the count that the excursion starts and ends at."""

# Few wide groups are chosen, so excursions are short, and go both ways to leave local minima.
_WIDE_LENGTHS = (1, 2, -1, 3, -2, 4, 1, -3, 2, 5)
_WORTHWHILE_GAIN = 0.003


def wide_excursions(flips: int) -> list[Excursion]:
    """As many short excursions as `flips` additions and removals allow."""
    spent = itertools.accumulate(2 * abs(length) for length in _WIDE_LENGTHS)
    return [(n,) for n, total in zip(_WIDE_LENGTHS, spent, strict=True) if total <= flips]


def swinging_excursion(depth: int) -> Excursion:
    """A dying swing about the count. It gains more per flip than excursions to one side."""
    depth = max(2, depth)
    return -depth, depth // 2, -depth // 2, max(1, depth // 4)


def improve(
    driver: Driver,
    name: str,
    tracker: Tracker,
    start: np.ndarray,
    count: int,
    excursions: Sequence[Excursion] = (),
    *,
    patience: int = 3,
    unit: float | None = None,
    attempts: int = 20,
) -> list[Stop]:
    """Go from `start` to `count` groups, then on each excursion. The stops at `count`, best first.

    It ends early once `patience` excursions in a row have gained next to nothing, relative to
    `unit` or else to the value. A singular start gets more groups, evenly spread, and another of
    the `attempts`.
    """
    candidates = tracker.candidates
    fewest, most = int(np.sum(candidates.forced)), int(np.sum(candidates.allowed))
    offsets = [0, *itertools.chain.from_iterable((*turns, 0) for turns in excursions)]
    counts = [int(np.clip(count + offset, fewest, most)) for offset in offsets]
    returns = [leg for leg, offset in enumerate(offsets, start=1) if offset == 0]

    def enough(values: np.ndarray) -> bool:
        at_count = values[[leg for leg in returns if leg < len(values)]]
        if len(at_count) == 1 and not np.isfinite(at_count[0]):
            return True  # The bound turned singular on the way to the count.
        earlier, latest = at_count[:-patience], at_count[-patience:]
        if len(earlier) < 2 or not np.isfinite(latest.min()):
            return False
        return bool(earlier.min() - latest.min() < _WORTHWHILE_GAIN * (unit or abs(latest.min())))

    for attempt in range(attempts):
        label, size = f"{name}, attempt {attempt + 1}" if attempt else name, int(start.sum())
        stops = driver.route(label, tracker, start, [size, *counts], enough)
        if np.isfinite(stops[0].value) or size == most:
            break
        larger = min(most, size + max(1, size * 2**attempt // 6))
        start = spread(candidates, np.where(start, 1.0, 0.5), larger)
    return sorted((stops[leg] for leg in returns if leg < len(stops)), key=Stop.rank)
