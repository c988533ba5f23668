"""The default: a few variants of the Bayesian design, among which reconstruction decides."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from oedipus_jax.bounds import Candidates, estimate_prior, local_blocks
from oedipus_jax.data import Scan
from oedipus_jax.search import LocalTracker, Tracker, baselines
from oedipus_jax.studies.design.criteria import BayesObjective
from oedipus_jax.studies.design.methods._choice import (
    best_by_reconstruction,
    judged_by_worst,
    polish_lines,
)
from oedipus_jax.studies.design.methods._exchange import improve
from oedipus_jax.studies.design.methods._method import Found
from oedipus_jax.studies.design.methods._selection import select_nested
from oedipus_jax.studies.problem import Problem, Settings, make_settings
from oedipus_jax.studies.running import Cost, Driver

_LINE_DRAWS = 2  # Patterns of few lines scatter widely, so each exponent gets a second draw.


class _Trial(NamedTuple):
    """One variant of the design: the prior's tempering, and the discount on conjugate pairs."""

    tempering: float
    discount: float


# By mode and whether there are several coils: those that won most often on the tuning scans.
_TRIALS = {
    ("lines", True): [(1.0, 0.0), (0.8, 0.0), (0.6, 0.0)],
    ("lines", False): [(1.0, 0.0), (1.0, 0.2), (1.0, 0.55), (0.85, 0.2)],
    ("points", True): [(0.8, 0.1), (0.6, 0.1)],
    ("points", False): [(1.0, 0.2), (0.9, 0.5), (0.7, 0.25)],
}


class Variants:
    """Forward selection of each variant, then a contest with conventional patterns."""

    def supports(self, settings: Settings) -> bool:
        return (settings.method, settings.bound_kind) == (
            "auto",
            "bayes",
        ) and settings.start is None

    def cost(self, problem: Problem) -> Cost:
        each = BayesObjective(problem).cost()
        return Cost.in_turn([each] * len(_trials(problem)))

    def search(self, problem: Problem, driver: Driver) -> Iterator[Found]:
        trials, objective = _trials(problem), BayesObjective(problem)
        designs = [list(_design(_Variant(problem, trial), driver)) for trial in trials]
        for budget, designed in zip(problem.budgets, zip(*designs, strict=True), strict=True):
            rivals = _rivals(problem, budget.size) if len(trials) > 1 else {}
            options = [*designed, *rivals.values()]
            choice, active = driver.once(
                f"{budget} choice", functools.partial(_choose, problem, options)
            )
            found = Found(budget, active, objective)
            if choice < len(trials):
                yield replace(found, tempering=trials[choice].tempering)
                continue
            note = (
                f"At {budget}, {list(rivals)[choice - len(trials)]} reconstructed the "
                "exemplars better than the bound's own designs, so the mask is that pattern"
                + ("." if np.array_equal(active, options[choice]) else ", with some samples moved.")
            )
            yield replace(found, notes=[note])


class _Variant(BayesObjective):
    def __init__(self, problem: Problem, trial: _Trial) -> None:
        settings = make_settings(problem.settings, tempering=trial.tempering)
        super().__init__(replace(problem, settings=settings))
        self.discount, self.tag = trial.discount, f" ({trial.tempering:g}, {trial.discount:g})"

    @functools.cached_property
    def tracker(self) -> Tracker:
        partners, coherence = conjugate_pairs(self.problem.members, self.problem.candidates)
        discount = jnp.asarray(self.discount * round(coherence, 3), float)
        return LocalTracker(local_blocks(self.bound), jnp.asarray(partners), discount)


def _trials(problem: Problem) -> list[_Trial]:
    if problem.settings.tempering is not None:
        return [_Trial(problem.settings.tempering, 0.0)]
    return [_Trial(*trial) for trial in _TRIALS[problem.settings.mode, problem.coils > 1]]


def _design(variant: _Variant, driver: Driver) -> Iterator[np.ndarray]:
    stops = select_nested(variant, driver, backward=False)
    for budget, stop in zip(variant.problem.budgets, stops, strict=True):
        if variant.problem.candidates.kind == "lines" and not variant.discount:
            stop = improve(variant, driver, budget, stop.active)
        if not np.isfinite(stop.value):
            raise variant.failure(budget, 0)
        yield stop.active


def _rivals(problem: Problem, count: int) -> dict[str, np.ndarray]:
    """Conventional patterns, for the cases where a Gaussian model is known to fall short."""
    candidates = problem.candidates
    if problem.coils > 1:
        return {"uniform sampling": baselines.uniform(candidates, count)}
    return {
        f"variable density (exponent {exponent:g}, draw {draw + 1})": baselines.poisson_disc(
            candidates, count, exponent, problem.settings.seed + draw
        )
        for exponent in baselines.EXPONENTS
        for draw in range(_LINE_DRAWS if candidates.kind == "lines" else 1)
        if exponent > 1
    }


def _choose(problem: Problem, options: Sequence[np.ndarray]) -> list[Any]:
    scans, settings, candidates = problem.exemplars, problem.settings, problem.candidates
    choice = best_by_reconstruction(options, scans, settings, candidates)
    one_channel_lines = candidates.kind == "lines" and problem.coils == 1
    if len(options) > 1 and one_channel_lines and not judged_by_worst(scans, settings):
        return [choice, polish_lines(options[choice], scans, settings, candidates)]
    return [choice, options[choice]]


def conjugate_pairs(members: Sequence[Scan], candidates: Candidates) -> tuple[np.ndarray, float]:
    """Each group's conjugate partner (L if none), and how well the exemplars' k-space pairs up.

    An image of linear phase has conjugate symmetry about some centre. The square of its whitened
    version then has a spectral peak at twice that centre, whose height is the coherence.
    """
    prior = estimate_prior([scan.image for scan in members])
    whitened = np.stack([np.asarray(prior.transform.analyze(scan.image)) for scan in members])  # type: ignore[arg-type]
    energy = np.sum(np.abs(whitened) ** 2, axis=(1, 2), keepdims=True)
    coherence = np.mean(np.abs(np.fft.fft2(whitened**2)) / energy, axis=0)
    offsets = np.unravel_index(np.argmax(coherence.round(6)), coherence.shape)
    row, column = (
        2 * (n // 2) + (offset + n // 2) % n - n // 2 - np.arange(n)
        for n, offset in zip(candidates.shape, offsets, strict=True)
    )
    (rows, columns), none = candidates.shape, len(candidates)
    has_row, has_column = (row >= 0) & (row < rows), (column >= 0) & (column < columns)
    if candidates.kind == "lines":
        return np.where(has_column, column, none), float(coherence.max())
    partners = np.where(np.outer(has_row, has_column), row[:, None] * columns + column, none)
    return partners.ravel(), float(coherence.max())
