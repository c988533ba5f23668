"""The design methods under the oracle bound."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from oedipus_jax.bounds import Bound, shard_members
from oedipus_jax.bounds._bound import Information, true_bound
from oedipus_jax.bounds._model import with_precision
from oedipus_jax.search import Tracker, lower_bound
from oedipus_jax.search.baselines import spread, uniform
from oedipus_jax.studies.design.criteria._plan import Plan, make_tracker
from oedipus_jax.studies.design.methods._exchange import (
    improve,
    swinging_excursion,
    wide_excursions,
)
from oedipus_jax.studies.problem._settings import Settings
from oedipus_jax.studies.running._driver import Driver, Stop, compile_routes
from oedipus_jax.studies.running._meanwhile import meanwhile

_lower_bound = jax.jit(lower_bound)


class OracleSearch:
    """The methods, for one bound in one precision."""

    def __init__(
        self, driver: Driver, bound: Bound, plan: Plan, settings: Settings, single: bool
    ) -> None:
        # A log-determinant shifts with the data's scale, so its changes are judged per unknown.
        self.unit = float(plan.unknowns) if settings.optimality == "d" else None
        # Single precision hands a badly singular start on to double, and does not repair it.
        self._improve = functools.partial(
            improve, driver, unit=self.unit, attempts=2 if single else 20
        )
        self._driver, self._plan, self._settings, self._reported = driver, plan, settings, bound
        self._bound, self._candidates = (
            shard_members(with_precision(bound, single)),
            bound.candidates,
        )
        self.tag = "" if single or settings.precision != "mixed" or plan.exact else " (64-bit)"

    @functools.cached_property
    def _parts(self) -> tuple[Tracker, Information]:
        return make_tracker(self._bound, self._plan)

    def backward(self, name: str, counts: Sequence[int]) -> list[Stop]:
        """The paper's selection: one pass from full sampling through every count."""
        everything = np.asarray(self._candidates.allowed)
        with meanwhile(self._compile_ending(False, 0)):
            name = f"{name} backward selection"
            return self._driver.route(name, self._parts[0], everything, counts)

    def search(self, name: str, count: int, start: np.ndarray | None) -> tuple[Stop, float | None]:
        """The best mask of `count` groups found, and a certified lower bound if there is one."""
        method, name, best, certificate = self._settings.method, name + self.tag, None, np.nan
        if start is None and method == "exchange":
            start = uniform(self._candidates, count)
        if start is None:
            with meanwhile(() if method == "relaxed" else compile_routes(self._parts[0])):
                weights, best, certificate = self._relax(name, count)
            start = self._rounded(name, weights, count)
        with meanwhile(self._compile_ending(best is not None, count)):
            stop = Stop(start, 0.0) if method == "relaxed" else self._select(name, start, count)
        if best is not None and self._parts[1] is not self._bound:
            certificate = self._certify(name, best, count)
        return stop, certificate if np.isfinite(certificate) else None

    def _compile_ending(self, relaxed: bool, count: int) -> Iterator[None]:
        if relaxed and self._parts[1] is not self._bound and self._can_certify:
            weights = jnp.asarray(np.zeros(len(self._candidates), self._bound.models.scale.dtype))
            _lower_bound.lower(self._bound, weights, count).compile()
            yield
        true_bound.lower(self._reported, self._candidates.allowed).compile()

    def _select(self, name: str, start: np.ndarray, count: int) -> Stop:
        method, tracker, carried = self._settings.method, self._parts[0], self._plan.carried
        if method in ("forward", "relaxed-sbs"):
            return self._improve(f"{name} selection", tracker, start, count)[0]
        excursions = wide_excursions(self._plan.lazy_flips)
        if carried:
            unrelaxed = method == "exchange" or self._settings.start is not None
            excursions = [
                swinging_excursion(depth) for depth in self._plan.swings(count, unrelaxed)
            ]
        starts = {"exchange": start}
        if self._plan.tiny and self._settings.start is None and method == "auto":
            starts["selection and exchange"] = np.asarray(self._candidates.allowed)
        stops = [
            stop
            for label, own in starts.items()
            for stop in self._improve(
                f"{name} {label}",
                tracker,
                own,
                count,
                excursions,
                patience=1 if carried else 3,
            )
        ]
        return min(stops, key=Stop.rank)

    def _relax(self, name: str, count: int) -> tuple[np.ndarray, np.ndarray, float]:
        information, plan = self._parts[1], self._plan
        thorough, exact = self._settings.method == "relaxed", information is self._bound
        # A rough density is all that rounding can use; more steps only sharpen the certificate.
        steps = 40 if thorough else 8 if not exact else 3 if plan.quick_to_evaluate else 1
        return self._driver.relax(f"{name} relaxation", information, count, steps, self.unit)

    @property
    def _can_certify(self) -> bool:
        return self._settings.method == "relaxed" or self._plan.quick_to_evaluate

    def _certify(self, name: str, weights: np.ndarray, count: int) -> float:
        """The true bound's certificate at a stand-in's best weights; NaN if it would take long."""
        if not self._can_certify:
            return np.nan
        (value,) = self._driver.once(
            f"{name} certificate", lambda: [_lower_bound(self._bound, jnp.asarray(weights), count)]
        )
        return float(value)

    def _rounded(self, name: str, weights: np.ndarray, count: int) -> np.ndarray:
        candidates, plan, method = self._candidates, self._plan, self._settings.method
        density = np.clip(weights.astype(float), 1e-9, 1 - 1e-9)
        if method == "relaxed-sbs":
            count = min(int(np.sum(candidates.allowed)), count + max(1, count * 3 // 10))
        elif method == "forward":  # The bound is singular without a fair share to begin from.
            needed = max(plan.unknowns // plan.width, int(np.sum(candidates.forced)), 1)
            count = min(count, (count + needed) // 2)
        rounded = spread(candidates, density, count)
        if method != "auto" or plan.carried:
            return rounded
        # With few groups, rounding is coarse enough that even spacing can be the better start.
        starts = [rounded, uniform(candidates, count)]
        return starts[int(np.argmin(self._driver.values(f"{name} start", self._parts[0], starts)))]
