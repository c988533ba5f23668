"""Rough time and memory of a design, from its sizes alone."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import Candidates
from oedipus_jax.data import Scan
from oedipus_jax.studies.design.criteria._bayes import coil_sets, trials_of
from oedipus_jax.studies.design.criteria._plan import Plan, make_plan
from oedipus_jax.studies.design.criteria._supports import supports_of
from oedipus_jax.studies.problem._inputs import Inputs
from oedipus_jax.studies.problem._members import member_scans
from oedipus_jax.studies.problem._problem import Request, make_request
from oedipus_jax.studies.problem._settings import Settings, make_settings

# Rates of two laptop cores in single precision; double precision takes twice as long.
_FLOPS = 1.0e11
_SECONDS_PER_SAMPLE = 1.0e-8  # To encode one vector, per sample of each coil.
_START_SECONDS, _START_BYTES = 20.0, 1.1e9


class Cost(NamedTuple):
    """Seconds on two CPU cores, and peak bytes. Each is good to about a factor of two."""

    seconds: float
    bytes: float


def estimate_cost(
    scans: Inputs,
    accelerations: float | Sequence[float],
    settings: Settings | None = None,
    **changes: Any,
) -> Cost:
    """What `design` would take with the same arguments, without allocating anything large."""
    return _cost_of(make_request(scans, accelerations, make_settings(settings, **changes)))


def _cost_of(request: Request) -> Cost:
    settings, candidates = request.settings, request.candidates
    counts = [count for _, count in request.budgets]
    members = member_scans(request.scans, settings)
    if settings.bound_kind == "bayes":
        cost = _bayes_cost(members, candidates, counts, settings)
    else:
        sizes = [
            len(support) for support in supports_of(members, settings, candidates, max(counts))
        ]
        cost = _oracle_cost(make_plan(settings, candidates, members, sizes), counts, settings)
    return Cost(cost.seconds + _START_SECONDS, cost.bytes + _START_BYTES)


def check_memory(request: Request) -> None:
    """Refuse a design that would not fit, and say what to shrink."""
    cost, settings = _cost_of(request), request.settings
    limit = settings.memory_gb * 1e9 if settings.memory_gb else _free_bytes() + _START_BYTES
    if cost.bytes <= limit:
        return
    remedies = ["crop the image (--matrix)", "use fewer coils (--coils) or exemplars"]
    if settings.bound_kind == "oracle":
        remedies.append("lower --sparsity")
    if settings.method == "sbs" and settings.mode == "lines":
        remedies.insert(0, "use --method auto")
    raise InputError(
        f"This design needs about {cost.bytes / 1e9:.1f} GB of memory, but {limit / 1e9:.1f} GB "
        f"is available. To shrink it, {', or '.join(remedies)}."
    )


def _free_bytes() -> float:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.local_device_count()
    free = float(psutil.virtual_memory().available)
    try:  # A container's limit is not what the host reports.
        return min(free, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def _oracle_cost(plan: Plan, counts: Sequence[int], settings: Settings) -> Cost:
    size, width, groups = plan.unknowns, plan.width, plan.groups
    report = 1 if settings.precision == "single" else 2
    search = 2 if settings.precision == "double" or (plan.exact and report == 2) else 1
    encode = width * groups * _SECONDS_PER_SAMPLE * (1 if settings.trajectory is None else 8)
    gram = 6 * math.prod(plan.pixels) * _SECONDS_PER_SAMPLE if plan.has_slabs else 2 * encode
    evaluate = size * gram + 4 * size**3 / _FLOPS
    slopes = evaluate + size * encode + 6 * size**3 / _FLOPS
    if plan.carried:
        flip = 24 * width * size**2 / _FLOPS * (2 if plan.batch == 1 else 1) + 3 * width * encode
        flip += 24 * groups * width**3 / _FLOPS
        start = slopes + 2 * size * encode + 16 * size * groups * width**2 / _FLOPS
        if plan.exact:
            seconds = start + (groups - min(counts)) * flip
        else:
            seconds = sum(
                2 * slopes + start + 4.5 * sum(plan.swings(count)[:3]) * flip for count in counts
            )
        held = 5.0 * size**2 + groups * width**2 * 9
    else:
        each = plan.lazy_flips * (plan.shortlist + 3) * plan.evaluation_flops / _FLOPS
        seconds = len(counts) * (each + (0 if plan.slab_count > 1 else 4 * slopes))
        held = (
            12 * size**2 / plan.slab_count
            if plan.slab_count > 1
            else size * (groups * width + 5 * size)
        )
    seconds = plan.members * (search * seconds + report * len(counts) * evaluate)
    return Cost(seconds, 8 * max(search * plan.members * held, report * 4.5 * size**2))


def _bayes_cost(
    members: Sequence[Scan], candidates: Candidates, counts: Sequence[int], settings: Settings
) -> Cost:
    rows, columns = candidates.shape
    coils, ensemble = max(scan.coils for scan in members), len(coil_sets(members, settings))
    if candidates.kind == "points":
        blocks, size, touched = math.ceil(rows / 6) * math.ceil(columns / 6), 144, 4
    else:
        blocks, size, touched = 40, columns, 40
    flips = len(candidates) - min(counts) if settings.method == "sbs" else max(counts)
    if candidates.kind == "points" and (
        settings.method == "exchange" or settings.start is not None
    ):
        flips = 5 * sum(counts)
    flip = touched * (size**2 * (3e-9 + 8e-10 * coils) + size * coils**3 * 4e-9)
    search = ensemble * (blocks * size**3 * 6e-10 * (2 + coils / 2) + flips * flip)
    reconstruct = rows * columns * (coils + 1) * 1e-5
    trials = len(trials_of(settings, coils))
    seconds = trials * search + len(counts) * reconstruct * (4 * trials + 8 * ensemble)
    return Cost(seconds, 2.5 * 16 * ensemble * blocks * size * (size + 2 * coils**2))
