"""Searches for a sampling pattern, as pure functions, and the baselines to compare with."""

from oedipus_jax.search import baselines
from oedipus_jax.search._carried import CarriedTracker
from oedipus_jax.search._greedy import GreedyState, greedy_init, greedy_step
from oedipus_jax.search._lazy import LazyTracker
from oedipus_jax.search._local import LocalTracker
from oedipus_jax.search._refine import refine
from oedipus_jax.search._relaxed import (
    RelaxedState,
    lower_bound,
    relax,
    relaxed_init,
    relaxed_objective,
    relaxed_step,
)
from oedipus_jax.search._runner import Runner
from oedipus_jax.search._select import Stops, exchange, select
from oedipus_jax.search._tracker import Track, Tracker

__all__ = [
    "CarriedTracker",
    "GreedyState",
    "LazyTracker",
    "LocalTracker",
    "RelaxedState",
    "Runner",
    "Stops",
    "Track",
    "Tracker",
    "baselines",
    "exchange",
    "greedy_init",
    "greedy_step",
    "lower_bound",
    "refine",
    "relax",
    "relaxed_init",
    "relaxed_objective",
    "relaxed_step",
    "select",
]
