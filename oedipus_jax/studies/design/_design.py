"""From exemplar scans to sampling patterns."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from oedipus_jax.bounds._bound import true_bound
from oedipus_jax.studies.design._result import Design, SingularBoundError, describe_input
from oedipus_jax.studies.design.criteria._bayes import bayes_bound_of
from oedipus_jax.studies.design.criteria._oracle import oracle_patterns
from oedipus_jax.studies.design.criteria._supports import bound_of, supports_of
from oedipus_jax.studies.design.methods._variants import bayes_patterns, true_trace
from oedipus_jax.studies.problem._inputs import Inputs, open_exemplars
from oedipus_jax.studies.problem._members import member_scans
from oedipus_jax.studies.problem._physics import candidates_of, mask_of
from oedipus_jax.studies.problem._problem import make_request
from oedipus_jax.studies.problem._settings import Settings, make_settings
from oedipus_jax.studies.running._cost import check_memory
from oedipus_jax.studies.running._driver import Driver


def design(
    scans: Inputs,
    accelerations: float | Sequence[float],
    settings: Settings | None = None,
    *,
    checkpoint: str | Path | None = None,
    progress: bool = False,
    **changes: Any,
) -> Design:
    """Design a mask for each acceleration. The same input always gives the same masks.

    Args:
        scans: one exemplar or a list, each a `Scan` or a path.
        accelerations: one R or several. Each keeps floor(L / R) of the L candidates.
        settings: how to design; the defaults need no tuning.
        checkpoint: a file to save progress in. The same call resumes from it after an interrupt.
        progress: show progress on standard error.
        changes: fields of `Settings`, such as `mode="lines"` or `calib=16`.

    Raises:
        SingularBoundError: the oracle bound is singular at some R. It holds the masks found.
        InputError: the input is at fault, or the problem would not fit in memory.
    """
    began, settings = time.monotonic(), make_settings(settings, **changes)
    with jax.enable_x64(settings.precision != "single"):
        request = make_request(scans, accelerations, settings)
        settings = request.settings  # A file can bring its own shots.
        check_memory(request)
        patterns = bayes_patterns if settings.bound_kind == "bayes" else oracle_patterns
        with Driver(
            Path(checkpoint) if checkpoint else None, request.fingerprint(), progress
        ) as driver:
            outcome = patterns(request, driver)
    result = Design(
        tuple(outcome.patterns),
        settings,
        tuple(describe_input(scan) for scan in request.scans),
        tuple(dict.fromkeys(outcome.notes)),
        time.monotonic() - began,
    )
    if outcome.failure:
        raise SingularBoundError(outcome.failure, result if result.patterns else None)
    return result


def criterion_value(
    scans: Inputs, mask: ArrayLike, settings: Settings | None = None, **changes: Any
) -> float:
    """The `trace` that `design` would report for any mask; infinite if the bound is singular."""
    settings = make_settings(settings, **changes)
    with jax.enable_x64(settings.precision != "single"):
        exemplars, settings = open_exemplars(scans, settings)
        candidates, members = candidates_of(exemplars, settings), member_scans(exemplars, settings)
        active = candidates.from_mask(mask_of(np.asarray(mask), candidates.shape))
        if settings.bound_kind == "bayes":
            return true_trace(bayes_bound_of(members, settings, candidates), active)[0]
        supports = supports_of(members, settings, candidates, int(active.sum()))
        bound, _ = bound_of(members, supports, settings, candidates)
        return float(true_bound(bound, jnp.asarray(active))[0])
