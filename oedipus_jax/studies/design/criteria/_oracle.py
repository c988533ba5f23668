"""Patterns under the oracle bound: one per R, each with its true trace."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from oedipus_jax.bounds import Candidates
from oedipus_jax.bounds._bound import true_bound
from oedipus_jax.data import Scan
from oedipus_jax.studies.design._result import Pattern
from oedipus_jax.studies.design.criteria._plan import make_plan
from oedipus_jax.studies.design.criteria._supports import (
    bound_of,
    support_follows_budget,
    supports_of,
)
from oedipus_jax.studies.design.methods._relaxation import OracleSearch
from oedipus_jax.studies.problem._members import member_scans
from oedipus_jax.studies.problem._problem import Outcome, Request
from oedipus_jax.studies.problem._settings import make_settings
from oedipus_jax.studies.running._cost import check_memory
from oedipus_jax.studies.running._driver import Driver, Stop, blas_threads_for

# A trace this many times that of an ideal design is finite, but of no use.
_ILL_POSED = 100


def oracle_patterns(request: Request, driver: Driver) -> Outcome:
    """Design for each R in turn, up to the first at which the bound is singular."""
    outcome, members = Outcome(), member_scans(request.scans, request.settings)
    together = not support_follows_budget(request.settings)
    for budgets in [request.budgets] if together else [[budget] for budget in request.budgets]:
        if outcome.failure is None:
            _Problem(request, members, driver, outcome, budgets).design()
    return outcome


class _Problem:
    """The accelerations that share one support."""

    def __init__(
        self,
        request: Request,
        members: Sequence[Scan],
        driver: Driver,
        outcome: Outcome,
        budgets: Sequence[tuple[float, int]],
    ) -> None:
        self._request, self._driver, self._outcome, self._budgets = (
            request,
            driver,
            outcome,
            budgets,
        )
        settings, candidates = request.settings, request.candidates
        supports = supports_of(members, settings, candidates, budgets[0][1])
        self._bound, notes = bound_of(members, supports, settings, candidates)
        outcome.notes += notes
        self._sizes = [
            int(size) for size in np.sum(np.asarray(self._bound.models.scale) > 0, axis=1)
        ]
        self._plan = make_plan(settings, candidates, members, self._sizes)
        widths = [scan.coils * candidates.positions.shape[1] for scan in members]
        self._size, self._width = max(
            zip(self._sizes, widths, strict=True), key=lambda x: x[0] / x[1]
        )
        self._single = settings.precision == "mixed" and not self._plan.exact
        self._searcher = OracleSearch(driver, self._bound, self._plan, settings, self._single)

    def design(self) -> None:
        passed: list[Stop] = []
        for index, (acceleration, count) in enumerate(self._budgets):
            too_few = count * self._width < self._size
            if self._plan.exact and index == 0 and not too_few:
                name = "R=" + ",".join(f"{r:g}" for r, _ in self._budgets)
                with blas_threads_for(self._plan.unknowns):
                    passed = self._searcher.backward(name, [n for _, n in self._budgets])
            reached, pattern = None, None
            if passed:
                reached, pattern = (
                    passed[index],
                    self._pattern(acceleration, passed[index], None, ""),
                )
            elif not too_few:
                reached, pattern = self._search(acceleration, count)
            if pattern is None:
                self._outcome.failure = self._failure(acceleration, count, reached)
                return
            self._outcome.patterns.append(self._refined(pattern))
            self._warn_if_ill_posed(pattern)

    def _search(self, acceleration: float, count: int) -> tuple[Stop, Pattern | None]:
        """Search in single precision where allowed, and in double once that has broken down."""
        request, searcher = self._request, self._searcher
        with blas_threads_for(self._plan.unknowns / self._plan.slab_count):
            stop, certificate = searcher.search(f"R={acceleration:g}", count, request.start)
        pattern = self._pattern(acceleration, stop, certificate, searcher.tag)
        if not self._single or (pattern and self._tracked_well(stop, pattern)):
            return stop, pattern
        double = make_settings(request.settings, precision="double")
        self._single, searcher = (
            False,
            OracleSearch(self._driver, self._bound, self._plan, request.settings, False),
        )
        self._searcher = searcher  # This frees the single-precision one before memory is checked.
        check_memory(replace(request, settings=double, budgets=[(acceleration, count)]))
        return self._search(acceleration, count)

    def _tracked_well(self, stop: Stop, pattern: Pattern) -> bool:
        if not self._plan.carried or self._request.settings.method == "relaxed":
            return True
        return abs(stop.value - pattern.trace) <= 0.01 * (self._searcher.unit or pattern.trace)

    def _refined(self, pattern: Pattern) -> Pattern:
        """The pattern after `refine`, unless that makes its bound singular."""
        request = self._request
        if not request.settings.refine:
            return pattern
        name, start = (
            f"R={pattern.acceleration:g} refinement",
            request.candidates.from_mask(pattern.mask),
        )
        (active,) = self._driver.once(name, lambda: [request.refined(start)])
        return (
            self._pattern(
                pattern.acceleration, Stop(active, 0.0), pattern.lower_bound, " (refined)"
            )
            or pattern
        )

    def _pattern(
        self, acceleration: float, stop: Stop, certificate: float | None, tag: str
    ) -> Pattern | None:
        """The stop with its true bound, or None if that is singular."""
        if not np.isfinite(stop.value):
            return None
        active = stop.active
        trace, variance = self._driver.once(
            f"R={acceleration:g} true bound{tag}",
            lambda: true_bound(self._bound, jnp.asarray(active)),
        )
        if not np.isfinite(trace):
            return None
        mask = np.array(self._request.candidates.to_mask(active))
        bound = None if certificate is None else min(certificate, float(trace))
        count, sizes = int(active.sum()), tuple(self._sizes)
        return Pattern(acceleration, count, mask, float(trace), 0.0, bound, variance, sizes)

    def _failure(self, acceleration: float, count: int, reached: Stop | None) -> str:
        total, cause = _allowed(self._request.candidates), "the Fisher matrix cannot be inverted"
        if count * self._width < self._size:
            cause = (
                f"the support ({self._size} coefficients) is larger than the "
                f"{count * self._width} measurements, which limits R to "
                f"{total / -(-self._size // self._width):.2f}"
            )
        highest = [pattern.acceleration for pattern in self._outcome.patterns]
        if reached is not None and count < reached.active.sum() < total:
            highest.append(total / reached.active.sum())
        progress = f" The highest R reached is {max(highest):.3g}." if highest else ""
        return f"The bound is singular at R={acceleration:g}: {cause}.{progress} {self._remedy()}"

    def _remedy(self) -> str:
        settings = self._request.settings
        sparsity = "" if support_follows_budget(settings) else " or --sparsity (try auto)"
        bayes = ", or use --criterion bayes" if settings.bayes_would_do else ""
        return f"Lower R{sparsity}{bayes}."

    def _warn_if_ill_posed(self, pattern: Pattern) -> None:
        ideal = (
            float(np.sum(np.square(self._bound.models.scale), axis=1).max()) * pattern.acceleration
        )
        settings = self._request.settings
        comparable = (
            settings.optimality == "a" and settings.roi is None and settings.trajectory is None
        )
        if comparable and pattern.trace > _ILL_POSED * ideal:
            self._outcome.notes.append(
                f"At R={pattern.acceleration:g} the bound is nearly singular, and the mask is "
                f"unlikely to give a good image. {self._remedy()}"
            )


def _allowed(candidates: Candidates) -> int:
    return int(np.sum(candidates.allowed))
