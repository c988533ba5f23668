"""How a search's steps are run: all in one compiled loop, or a chunk at a time by the caller."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

State = TypeVar("State")


class Runner(Protocol):
    """The loop around a search. Write your own to show progress, or to save and restore states."""

    def __call__(
        self,
        init: Callable[[], State],
        step: Callable[[State, ArrayLike], State],
        progress: Callable[[State], tuple[ArrayLike, ArrayLike]],
    ) -> State:
        """Step from `init()` until `progress(state)`, a pair (done, total), has done ≥ total.

        `step(state, effort)` takes at most `effort` of the search's own steps, an int32. The
        effort never changes the result. States are pytrees of arrays with fixed shapes.
        """


def run_whole(
    init: Callable[[], State],
    step: Callable[[State, ArrayLike], State],
    progress: Callable[[State], tuple[ArrayLike, ArrayLike]],
) -> State:
    """The runner that traces to one loop."""

    def unfinished(state: State) -> Array:
        done, total = progress(state)
        return jnp.less(done, total)

    return jax.lax.while_loop(unfinished, lambda state: step(state, np.int32(2**30)), init())


def branch(index: Array, branches: Sequence[Callable[[], State]]) -> State:
    """`lax.switch` when traced. Otherwise only the branch that is taken gets compiled."""
    if isinstance(index, jax.core.Tracer):
        return jax.lax.switch(index, branches)
    return branches[int(index)]()
