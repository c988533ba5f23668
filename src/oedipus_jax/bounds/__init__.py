"""Error bounds for a sampling pattern, as pure and differentiable functions of its weights."""

from oedipus_jax.bounds._bound import Bound
from oedipus_jax.bounds._candidates import Candidates, make_candidates
from oedipus_jax.bounds._criteria import AOptimal, Criterion, DOptimal
from oedipus_jax.bounds._model import Model
from oedipus_jax.bounds._oracle import independent_support, oracle_bound
from oedipus_jax.bounds._support import select_support

__all__ = [
    "AOptimal",
    "Bound",
    "Candidates",
    "Criterion",
    "DOptimal",
    "Model",
    "independent_support",
    "make_candidates",
    "oracle_bound",
    "select_support",
]
