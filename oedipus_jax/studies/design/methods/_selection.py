"""One greedy pass that gives nested masks for every R."""

from collections.abc import Iterator

import numpy as np

from oedipus_jax.search import select
from oedipus_jax.studies.design.criteria import Objective, objectives_of
from oedipus_jax.studies.design.methods._method import BoundSearch, Found, Stop, assessed, found_at
from oedipus_jax.studies.problem import Problem, Settings, rate_text
from oedipus_jax.studies.running import Driver, blas_threads_for, meanwhile


class Selection(BoundSearch):
    """The paper's backward selection; or forward selection, where a prior keeps it regular."""

    def supports(self, settings: Settings) -> bool:
        from_nothing = settings.bound_kind == "bayes" and settings.start is None
        return settings.method == "sbs" or (settings.method == "forward" and from_nothing)

    def search(self, problem: Problem, driver: Driver) -> Iterator[Found]:
        for objective in objectives_of(problem):
            budgets = objective.problem.budgets
            if objective.is_hopeless(budgets[0]):
                raise objective.failure(budgets[0], 0)
            stops = select_nested(objective, driver, backward=problem.settings.method == "sbs")
            for budget, stop in zip(budgets, stops, strict=True):
                yield found_at(objective, budget, stop, assessed(objective, driver, budget, stop))


def select_nested(objective: Objective, driver: Driver, backward: bool) -> list[Stop]:
    """A stop for each budget: down from all the allowed groups, or up from the forced ones."""
    problem, order, tracker = objective.problem, 1 if backward else -1, objective.tracker
    start = problem.candidates.allowed if backward else problem.candidates.forced
    rates = ",".join(rate_text(budget.acceleration) for budget in problem.budgets)
    with blas_threads_for(objective.factorised), meanwhile(objective.compile_ahead()):
        masks, values = driver.search(
            f"R={rates}{objective.tag} {'backward' if backward else 'forward'} selection",
            lambda runner: select(tracker, problem.counts[::order], start, runner=runner),
            factorised=0,
        )
    return [Stop(np.asarray(m), float(v)) for m, v in zip(masks, values, strict=True)][::order]
