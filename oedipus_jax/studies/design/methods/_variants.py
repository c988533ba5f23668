"""Patterns under the Bayesian bound: one per R, each with its true trace."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import Bound, local_blocks, probe_trace
from oedipus_jax.bounds._bayes import probe_variance_map
from oedipus_jax.bounds._bound import true_bound
from oedipus_jax.bounds._model import with_precision
from oedipus_jax.data import Scan
from oedipus_jax.search import LocalTracker, baselines
from oedipus_jax.studies.design._result import Pattern
from oedipus_jax.studies.design.criteria._bayes import (
    Trial,
    bayes_bound_of,
    coil_sets,
    conjugate_pairs,
    trials_of,
)
from oedipus_jax.studies.design.methods._choice import (
    best_by_reconstruction,
    judged_by_worst,
    polish_lines,
)
from oedipus_jax.studies.design.methods._exchange import (
    improve,
    swinging_excursion,
    wide_excursions,
)
from oedipus_jax.studies.problem._members import distinct_maps, member_scans
from oedipus_jax.studies.problem._problem import Outcome, Request
from oedipus_jax.studies.problem._settings import Settings
from oedipus_jax.studies.running._driver import Driver, blas_threads_for

_LARGEST_DENSE = 1100
_LINE_DRAWS = 2

_probe_trace = jax.jit(probe_trace)
_probe_variance_map = jax.jit(functools.partial(probe_variance_map, probes=2))


def true_trace(bound: Bound, active: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The trace, its standard error and the variance map: exact if small, and otherwise probed."""
    if bound.models.size <= _LARGEST_DENSE:
        trace, variance = true_bound(bound, jnp.asarray(active))
        return float(trace), 0.0, np.asarray(variance)
    # The probes' own scatter is far above single precision's rounding.
    arguments = with_precision(bound, True), active, jax.random.key(0)
    values, errors = _probe_trace(*arguments)
    draws = np.asarray(_probe_variance_map(*arguments)).mean(0)
    variance = gaussian_filter(draws, 1.5, mode="wrap")
    if bound.rule == "worst":
        return float(values.max()), float(errors[values.argmax()]), variance
    return float(values.mean()), float(errors.mean()), variance


def bayes_patterns(request: Request, driver: Driver) -> Outcome:
    """Design each variant for every R, and keep for each R the one that reconstructs best."""
    settings, candidates, outcome = request.settings, request.candidates, Outcome()
    members = member_scans(request.scans, settings)
    trials = trials_of(settings, max(scan.coils for scan in members))
    pairs = conjugate_pairs(members, candidates)
    with blas_threads_for(candidates.shape[1]):
        found = [
            _search(request, driver, members, pairs, trial, f"design {index + 1}/{len(trials)}")
            for index, trial in enumerate(trials)
        ]
    used, available = len(coil_sets(members, settings)), len(distinct_maps(members))
    if used < available:
        outcome.notes.append(
            f"The prior pools all exemplars, under {used} of their {available} sets of coil maps."
        )
    bound = bayes_bound_of(members, settings, candidates)
    for index, (acceleration, count) in enumerate(request.budgets):
        designed = [masks[index] for masks in found]
        rivals = _rivals(request, members, count) if len(trials) > 1 else {}
        options = [*designed, *rivals.values()]
        choice, active, trace, error, variance = driver.once(
            f"R={acceleration:g} choice and true bound",
            functools.partial(_finish, request, bound, options),
        )
        if choice >= len(trials):
            outcome.notes.append(
                f"At R={acceleration:g}, {list(rivals)[choice - len(trials)]} reconstructed the "
                "exemplars better than the bound's own designs, so the mask is that pattern"
                + ("." if np.array_equal(active, options[choice]) else ", with some samples moved.")
            )
        tempering = trials[choice].tempering if choice < len(trials) else None
        mask = np.array(candidates.to_mask(active))
        outcome.patterns.append(
            Pattern(
                acceleration,
                count,
                mask,
                float(trace),
                float(error),
                None,
                variance,
                None,
                tempering,
            )
        )
    return outcome


def _search(
    request: Request,
    driver: Driver,
    members: Sequence[Scan],
    pairs: tuple[np.ndarray, float],
    trial: Trial,
    name: str,
) -> list[np.ndarray]:
    """One choice of groups per budget."""
    settings, candidates = request.settings, request.candidates
    blocks = local_blocks(bayes_bound_of(members, settings, candidates, trial.tempering))
    partners, coherence = pairs
    discount = jnp.asarray(trial.discount * round(coherence, 3), blocks.models.scale.dtype)
    tracker = LocalTracker(blocks, jnp.asarray(partners), discount)
    counts, lines = [count for _, count in request.budgets], candidates.kind == "lines"
    if request.start is not None:
        starts = [request.start] * len(counts)
    elif settings.method == "exchange":
        starts = [baselines.uniform(candidates, count) for count in counts]
    elif settings.method == "sbs":
        starts = [
            stop.active
            for stop in driver.route(name, tracker, np.asarray(candidates.allowed), counts)
        ]
    else:
        starts = [
            stop.active
            for stop in driver.route(name, tracker, np.asarray(candidates.forced), counts[::-1])
        ][::-1]
    exchange = settings.method == "exchange" or (
        settings.method == "auto" and (request.start is not None or (lines and not trial.discount))
    )
    results = []
    for (acceleration, count), active in zip(request.budgets, starts, strict=True):
        if exchange or request.start is not None:
            excursions = wide_excursions(26) if lines else [swinging_excursion(count // 2)] * 6
            label = f"{name}, R={acceleration:g} exchange"
            active = improve(driver, label, tracker, active, count, excursions * exchange)[0].active
        if active.sum() != count:
            raise _lost_precision(settings)
        results.append(active)
    return results


def _rivals(request: Request, members: Sequence[Scan], count: int) -> dict[str, np.ndarray]:
    """Conventional patterns, for the cases where a Gaussian model is known to fall short."""
    candidates = request.candidates
    if max(scan.coils for scan in members) > 1:
        return {"uniform sampling": baselines.uniform(candidates, count)}
    draws = _LINE_DRAWS if candidates.kind == "lines" else 1
    return {
        f"variable density (exponent {exponent:g}, draw {draw + 1})": baselines.poisson_disc(
            candidates, count, exponent, request.settings.seed + draw
        )
        for exponent in baselines.EXPONENTS
        for draw in range(draws)
        if exponent > 1
    }


def _finish(request: Request, bound: Bound, options: Sequence[np.ndarray]) -> tuple:
    scans, settings, candidates = request.views(), request.settings, request.candidates
    choice = best_by_reconstruction(options, scans, settings, candidates)
    active = options[choice]
    one_channel_lines = candidates.kind == "lines" and all(scan.coils == 1 for scan in scans)
    if len(options) > 1 and one_channel_lines and not judged_by_worst(scans, settings):
        active = polish_lines(active, scans, settings, candidates)
    active = request.refined(active)
    trace, error, variance = true_trace(bound, active)
    if not np.isfinite(trace):
        raise _lost_precision(settings)
    return choice, active, trace, error, variance


def _lost_precision(settings: Settings) -> InputError:
    double = ", or use --precision double" if settings.precision == "single" else ""
    return InputError(
        "The Bayesian bound lost precision: the exemplar's spectrum spans too many orders of "
        f"magnitude above its noise. Give a larger --noise-std{double}."
    )
