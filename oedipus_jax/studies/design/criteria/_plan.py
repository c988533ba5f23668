"""Which tracker suits an oracle bound, and how much effort its search gets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from oedipus_jax.bounds import Bound, Candidates, slabs, store_rows
from oedipus_jax.bounds._bound import Information
from oedipus_jax.data import Scan
from oedipus_jax.search import CarriedTracker, LazyTracker, Tracker
from oedipus_jax.search._small import WIDEST_UNROLLED
from oedipus_jax.studies.problem._settings import Settings

SLAB_SIZE = 400
_BATCH_ROWS = 32
# About two minutes of a laptop's matrix products, for evaluating wide groups.
_LAZY_FLOPS = 8e12
_BRIEF_FLOPS = 1.6e11  # A few seconds, which small problems may spend on being thorough.
_MOST_FLIPS = 36


@dataclass(frozen=True)
class Plan:
    """The sizes that decide a search's form and cost, known before anything is allocated.

    Attributes:
        members, unknowns, coils: K, the largest S, and the most coils.
        groups, group_size: L, and the positions in each.
        pixels: the image's (rows, columns).
        exact: every step makes exactly the greedy choice.
        has_slabs: the bound is over plain Cartesian lines and wavelets.
    """

    members: int
    unknowns: int
    coils: int
    groups: int
    group_size: int
    pixels: tuple[int, int]
    exact: bool
    has_slabs: bool

    @property
    def width(self) -> int:
        """The rows of one group."""
        return self.coils * self.group_size

    @property
    def carried(self) -> bool:
        """Whether scores are carried by rank updates, rather than evaluated lazily."""
        return self.exact or self.group_size == 1 or self.width <= WIDEST_UNROLLED

    @property
    def slab_count(self) -> int:
        """How many slabs the lazy search uses; 1 means the whole bound, with stored rows."""
        if not self.has_slabs:
            return 1
        return max(1, min(math.ceil(self.unknowns / SLAB_SIZE), self.pixels[0] // 16))

    @property
    def batch(self) -> int:
        """Groups per rank update."""
        if self.exact:
            return 1
        return max(1, min(_BATCH_ROWS // self.width, self.groups // 400))

    def swings(self, count: int, unrelaxed: bool = False) -> list[int]:
        """How far below `count` groups each excursion of an exchange goes."""
        load = self.unknowns / (count * self.width)
        # With many measurements per unknown, a rounded density has little left to gain. With few,
        # the count at which the bound must turn singular is near, and progress is slow.
        share = (1 if unrelaxed else min(1, 4 * load)) * min(count / 5, self.unknowns / 3)
        depth = round(min(share, 0.3 * count * (1 - load)))
        if unrelaxed or self.quick_to_evaluate:
            return [depth] * 6
        return [depth, depth * 3 // 4] if load > 0.3 else [depth]

    @property
    def evaluation_flops(self) -> float:
        """The cost of trying one wide group."""
        size = self.unknowns / self.slab_count
        rows = 0 if self.slab_count > 1 else self.width
        return self.members * self.slab_count * size**2 * (4 * size + 6 * rows)

    @property
    def shortlist(self) -> int:
        """Wide groups tried per step."""
        affordable = np.clip(_LAZY_FLOPS / self.evaluation_flops / 80, 3, 6)
        return int(np.clip(_BRIEF_FLOPS / self.evaluation_flops / _MOST_FLIPS, affordable, 32))

    @property
    def lazy_flips(self) -> int:
        """How many wide groups an exchange may flip. Screening costs about three evaluations."""
        return int(
            np.clip(_LAZY_FLOPS / self.evaluation_flops / (self.shortlist + 3), 4, _MOST_FLIPS)
        )

    @property
    def tiny(self) -> bool:
        """Whether a whole backward selection takes only seconds."""
        per_step = 100 * self.members * self.width * self.unknowns**2
        if not self.carried:
            per_step = round(self.shortlist * self.evaluation_flops)
        return self.groups * per_step <= _BRIEF_FLOPS

    @property
    def quick_to_evaluate(self) -> bool:
        """Whether the true bound and its slopes take only seconds."""
        return self.members * self.unknowns**3 <= 2000**3


def make_plan(
    settings: Settings,
    candidates: Candidates,
    members: Sequence[Scan],
    support_sizes: list[int],
) -> Plan:
    """The plan for an oracle design."""
    return Plan(
        members=len(support_sizes),
        unknowns=max(support_sizes),
        coils=max(scan.coils for scan in members),
        groups=len(candidates),
        group_size=candidates.positions.shape[1],
        pixels=members[0].shape,
        exact=settings.method == "sbs",
        has_slabs=candidates.kind == "lines"
        and settings.plain_cartesian
        and settings.roi is None
        and settings.transform not in ("identity", "undecimated-haar"),
    )


def make_tracker(bound: Bound, plan: Plan) -> tuple[Tracker, Information]:
    """The tracker for greedy steps, and the form of the bound for relaxed ones."""
    if plan.carried:
        return CarriedTracker(bound, plan.batch), bound
    if plan.slab_count > 1:
        split = slabs(bound, plan.slab_count)
        return LazyTracker(split, plan.shortlist), split
    return LazyTracker(jax.jit(store_rows)(bound), plan.shortlist), bound
