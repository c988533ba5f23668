import itertools
import threading

import jax
import pytest

from oedipus_jax.studies.running._meanwhile import meanwhile


@pytest.mark.parametrize("double", [False, True])
def test_steps_take_the_precision_and_end_with_the_block(double):
    seen, started, before = set(), threading.Event(), set(threading.enumerate())

    def steps():
        for _ in itertools.count():
            seen.add(jax.config.jax_enable_x64)
            started.set()
            yield

    with jax.enable_x64(double), pytest.raises(KeyboardInterrupt), meanwhile(steps()):
        assert started.wait(60)
        raise KeyboardInterrupt
    assert seen == {double} and set(threading.enumerate()) <= before
