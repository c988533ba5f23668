"""Preparing the next steps on a spare core while the present one runs."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import jax


@contextmanager
def meanwhile(steps: Iterable[None]) -> Iterator[None]:
    """Run a generator on another thread. It is dropped at its next `yield` once the block ends.

    It may only fill caches. Its errors are ignored, since the real work will meet them again and
    raise them where the caller expects.
    """
    double, finished = jax.config.jax_enable_x64, threading.Event()  # type: ignore[attr-defined]

    def work() -> None:
        with jax.enable_x64(double), suppress(Exception):
            for _ in steps:
                if finished.is_set():
                    return

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()  # The interpreter must not exit during a compilation.
