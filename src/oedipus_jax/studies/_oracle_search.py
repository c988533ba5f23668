"""The design methods under the oracle bound."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from oedipus_jax.bounds import Bound, Model, shard_members
from oedipus_jax.bounds._bound import Information, pixel_variances
from oedipus_jax.bounds._criteria import combine, infinite_if_nan
from oedipus_jax.bounds._fisher import fisher_matrix
from oedipus_jax.bounds._model import with_precision
from oedipus_jax.search import Tracker, lower_bound
from oedipus_jax.search.baselines import spread, uniform
from oedipus_jax.studies._driver import Driver, Stop
from oedipus_jax.studies._plan import Plan, make_tracker
from oedipus_jax.studies._routes import improve, swinging_excursion, wide_excursions
from oedipus_jax.studies._settings import Settings

_lower_bound = jax.jit(lower_bound)


@jax.jit
def true_bound(bound: Bound, active: Array) -> tuple[Array, Array]:
    """The criterion of a mask and the mean variance map, holding one member at a time."""

    def member(model: Model) -> tuple[Array, Array]:
        fisher = fisher_matrix(model, bound.candidates, active)
        return bound.criterion.value(fisher, model), pixel_variances(fisher, model)

    values, variances = jax.lax.map(member, bound.models)
    return combine(infinite_if_nan(values), bound.rule), variances.mean(0)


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
        self._driver, self._plan, self._settings = driver, plan, settings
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
        return self._driver.route(f"{name} backward selection", self._parts[0], everything, counts)

    def search(
        self, name: str, count: int, start: np.ndarray | None
    ) -> tuple[list[Stop], float | None]:
        """Masks of `count` groups, best first, and a certified lower bound if there is one."""
        method, name, certificate = self._settings.method, name + self.tag, None
        if start is None and method == "exchange":
            start = uniform(self._candidates, count)
        if start is None:
            weights, certificate = self._relax(name, count)
            start = self._rounded(name, weights, count)
        if method == "relaxed":
            return [Stop(start, 0.0)], certificate
        tracker, carried = self._parts[0], self._plan.carried
        if method in ("forward", "relaxed-sbs"):
            return self._improve(f"{name} selection", tracker, start, count), certificate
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
        return sorted(stops, key=Stop.rank), certificate

    def _relax(self, name: str, count: int) -> tuple[np.ndarray, float | None]:
        information, plan = self._parts[1], self._plan
        thorough, exact = self._settings.method == "relaxed", information is self._bound
        # A rough density is all that rounding can use; more steps only sharpen the certificate.
        steps = 40 if thorough else 8 if not exact else 3 if plan.quick_to_evaluate else 1
        weights, best, bound = self._driver.relax(
            f"{name} relaxation", information, count, steps, self.unit
        )
        if not exact:
            if not (thorough or plan.quick_to_evaluate):
                return weights, None
            (saved,) = self._driver.once(
                f"{name} certificate", lambda: [_lower_bound(self._bound, jnp.asarray(best), count)]
            )
            bound = float(saved)
        return weights, bound if np.isfinite(bound) else None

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
        (values,) = self._driver.once(
            f"{name} start", lambda: [[_value(self._parts[1], jnp.asarray(s)) for s in starts]]
        )
        return starts[int(np.argmin(values))]


@jax.jit
def _value(information: Information, active: Array) -> Array:
    return combine(information.values_of(information.fisher(active)), information.rule)
