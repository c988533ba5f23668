"""A stage's progress on standard error."""

import sys

from tqdm import tqdm

_SECONDS_TO_JUDGE_BY = 1.0


class Progress(tqdm):
    """A bar, or without a total a passing label."""

    def __init__(self, name: str, shown: bool, total: int | None = None, done: int = 0) -> None:
        terminal, bar = sys.stderr.isatty(), "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        super().__init__(
            desc=name,
            total=total,
            initial=done,
            bar_format=bar if total else "{desc} ...",
            leave=bool(total),
            # A log file cannot take back a passing label, and would fill with cursor movements.
            disable=not (shown and (total or terminal)),
            position=None if terminal else 0,
            mininterval=0.2 if terminal else 10,
        )
        self._chunks: list[tuple[float, int]] = []

    def advance(self, seconds: float, steps: int, remaining: int) -> None:
        """Count a chunk of work. The slowest holds the compilation, so it predicts nothing."""
        self._chunks.append((seconds, steps))
        typical = sorted(self._chunks)[:-1]
        spent, done = sum(took for took, _ in typical), sum(count for _, count in typical)
        known = remaining and done and spent >= _SECONDS_TO_JUDGE_BY
        left = f"up to {self.format_interval(remaining * spent / done)} left" if known else ""
        self.set_postfix_str(left, refresh=False)
        self.update(steps)
