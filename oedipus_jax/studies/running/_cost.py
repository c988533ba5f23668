"""The time and memory that work would take, and whether it fits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax

from oedipus_jax._errors import InputError
from oedipus_jax.studies.running._memory import free_memory


class Cost(NamedTuple):
    """What a design would take. Each figure is good to about a factor of two.

    Attributes:
        seconds: on two CPU cores, with compilation.
        bytes: at the peak, with Python and JAX themselves.
    """

    seconds: float
    bytes: float

    @staticmethod
    def in_turn(costs: Iterable["Cost"]) -> "Cost":
        """The cost of a process that does one thing after another."""
        seconds, sizes = zip(*costs, strict=True)
        return Cost(_START_UP.seconds + sum(seconds), _START_UP.bytes + max(sizes))


_START_UP = Cost(20.0, 1.1e9)  # Imports and compilation, whatever the problem's size.


def check_memory(cost: Cost, memory_gb: float | None, remedies: Sequence[str] = ()) -> None:
    """Refuse work that would not fit, and say what to shrink."""
    limit = memory_gb * 1e9 if memory_gb else _free_bytes() + _START_UP.bytes
    if cost.bytes > limit:
        ways = ["crop the image with `matrix`", "use fewer `coils` or exemplars", *remedies]
        raise InputError(
            f"This design needs about {cost.bytes / 1e9:.1f} GB of memory, but "
            f"{limit / 1e9:.1f} GB is available. To shrink it, {', or '.join(ways)}."
        )


def _free_bytes() -> float:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.local_device_count()
    return free_memory()
