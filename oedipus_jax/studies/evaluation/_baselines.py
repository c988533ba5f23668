"""The usual patterns by name, with their free choices made on training scans."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from oedipus_jax.bounds import Candidates
from oedipus_jax.recon import Reconstructor
from oedipus_jax.search import baselines
from oedipus_jax.studies.evaluation._measure import Measured, mean_error
from oedipus_jax.studies.problem import Shots

BASELINES = (
    "uniform",
    "poisson",
    "variable-density",
    "fastmri-random",
    "fastmri-equispaced",
    "golden-angle",
)
_PAPER_CENTRE, _PAPER_DRAWS = 16, 10
_GOLDEN = (math.sqrt(5) - 1) / 2


class Variant(NamedTuple):
    """A baseline's mask, and a few words on its free choices."""

    mask: np.ndarray
    detail: str


def baseline_names(candidates: Candidates) -> tuple[str, ...]:
    """The baselines that exist for these candidates."""
    if isinstance(candidates, Shots):
        return "uniform", "golden-angle"
    lines = ("fastmri-random", "fastmri-equispaced") if candidates.kind == "lines" else ()
    return "uniform", "poisson", "variable-density", *lines


def make_baseline(
    name: str,
    candidates: Candidates,
    count: int,
    training: Sequence[Measured],
    reconstructor: Reconstructor,
    seed: int = 0,
) -> Variant:
    """One of `baseline_names` with exactly `count` groups, tuned on the training scans."""
    options = baseline_variants(name, candidates, count, seed)
    if len(options) == 1:
        return options[0]
    return min(options, key=lambda option: mean_error(training, option.mask, reconstructor))


def baseline_variants(name: str, candidates: Candidates, count: int, seed: int) -> list[Variant]:
    """The masks among which the training scans decide, each with its description."""
    options = _options(name, candidates, count, seed)
    return [Variant(np.array(candidates.to_mask(chosen)), detail) for chosen, detail in options]


def _options(
    name: str, candidates: Candidates, count: int, seed: int
) -> Iterable[tuple[np.ndarray, str]]:
    if isinstance(candidates, Shots):
        step = 1 / max(count, 1) if name == "uniform" else _GOLDEN
        return [(_shots_by_angle(candidates, count, step), "")]
    if name == "uniform":
        return [(baselines.uniform(candidates, count), "")]
    if name == "variable-density":
        return (
            (baselines.poisson_disc(candidates, count, exponent, seed), f"exponent {exponent:g}")
            for exponent in baselines.EXPONENTS
        )
    if name == "poisson":
        centred, side = _with_centre(candidates, count)
        detail = f"centre {side}, best of {_PAPER_DRAWS}"
        seeds = range(_PAPER_DRAWS * seed, _PAPER_DRAWS * (seed + 1))
        return ((baselines.poisson_disc(centred, count, 0.0, draw), detail) for draw in seeds)
    draw: Callable[..., np.ndarray] = (
        baselines.fastmri_random if name == "fastmri-random" else baselines.fastmri_equispaced
    )
    return [(draw(candidates, count, seed=seed), "")]


def _with_centre(candidates: Candidates, count: int) -> tuple[Candidates, int]:
    """The candidates with the paper's centre, shrunk until it takes at most half the budget."""
    forced = np.asarray(candidates.forced)
    for side in range(_PAPER_CENTRE, 0, -1):
        centre = forced | candidates.centre(side)
        if centre.sum() <= max(count / 2, forced.sum()):
            return replace(candidates, forced=jnp.asarray(centre)), side
    return candidates, 0


def _shots_by_angle(candidates: Shots, count: int, step: float) -> np.ndarray:
    """The unused shots nearest to successive steps, in turns of the circle of all shots."""
    order = np.asarray(candidates.by_angle)
    order = order[np.asarray(candidates.allowed)[order]]
    places, taken = np.arange(len(order)) / len(order), np.zeros(len(order), bool)
    for shot in range(count):
        distance = np.abs((places - shot * step + 0.5 + 1e-9) % 1 - 0.5)
        taken[np.argmin(np.where(taken, np.inf, distance))] = True
    return np.isin(np.arange(len(candidates)), order[taken])
