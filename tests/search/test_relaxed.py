import itertools

import dense
import jax
import numpy as np
import optax
import pytest
from problems import oracle_problem

from oedipus_jax.bounds import DOptimal
from oedipus_jax.search import relax, relaxed_objective


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({"rule": "mean"}, dense.trace),
        ({"rule": "worst"}, dense.trace),
        ({"criterion": DOptimal()}, lambda f: -np.linalg.slogdet(f)[1]),
    ],
)
def test_the_certificate_is_below_every_mask_and_nearly_tight(options, cost):
    bound, rows = oracle_problem("lines", [(3, 20), (2, 14)], calib=2, **options)
    state = jax.jit(relax, static_argnums=2)(bound, 5, 80)
    weights = np.asarray(state.best_weights)
    assert weights.sum() == pytest.approx(5)
    assert weights.min() >= 0 and weights.max() <= 1 and (weights[7:9] == 1).all()
    assert state.best_value == pytest.approx(dense.value(rows, weights, bound.rule, cost))
    free = [line for line in range(16) if line not in (7, 8)]
    masks = [np.isin(np.arange(16), [7, 8, *more]) for more in itertools.combinations(free, 3)]
    best = min(dense.value(rows, mask, bound.rule, cost) for mask in masks)
    assert state.lower_bound <= state.best_value <= best
    assert state.lower_bound == pytest.approx(float(state.best_value), rel=0.03)


def test_any_optax_optimizer_will_do():
    bound, rows = oracle_problem("points")
    state = relax(bound, 32, 20, optax.adam(0.1))
    assert state.best_value < 0.98 * dense.value(rows, np.full(128, 0.25))


@pytest.mark.parametrize("rule", ["mean", "worst"])
def test_the_objective_and_its_gradient(rule):
    bound, rows = oracle_problem("points", [(3, 20), (2, 14)], rule=rule)
    weights = np.random.default_rng(0).uniform(0.2, 0.8, 128)
    both = jax.jit(jax.value_and_grad(relaxed_objective, 1))
    objective, gradient = both(bound, weights)
    assert 1 - 1e-12 <= objective / dense.value(rows, weights, rule) < 1 + np.log(2) / 30
    step = np.random.default_rng(1).normal(size=128) * 1e-6
    change = (both(bound, weights + step)[0] - both(bound, weights - step)[0]) / 2
    assert gradient @ step == pytest.approx(float(change), rel=1e-5)
