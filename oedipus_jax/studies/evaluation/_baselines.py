"""The usual patterns by name, with their free choices made on training scans."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import Candidates, make_candidates
from oedipus_jax.search import baselines
from oedipus_jax.studies.evaluation._measure import Measured, mean_error
from oedipus_jax.studies.problem._physics import Shots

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
    penalty: str,
    seed: int = 0,
) -> tuple[np.ndarray, str]:
    """A baseline's mask with exactly `count` groups, and a few words on how it was tuned."""
    if name not in baseline_names(candidates):
        raise InputError(
            f"There is no baseline {name!r} for this kind of pattern. "
            f"Choose from {', '.join(baseline_names(candidates))}."
        )
    options = baseline_variants(name, candidates, count, training, seed)
    if len(options) == 1:
        return options[0]
    return min(options, key=lambda option: mean_error(training, option[0], penalty))


def baseline_variants(
    name: str, candidates: Candidates, count: int, training: Sequence[Measured], seed: int
) -> list[tuple[np.ndarray, str]]:
    """The masks among which the training scans decide, each with its description."""
    options = _options(name, candidates, count, training, seed)
    return [(np.array(candidates.to_mask(chosen)), detail) for chosen, detail in options]


def _options(
    name: str, candidates: Candidates, count: int, training: Sequence[Measured], seed: int
) -> Iterable[tuple[np.ndarray, str]]:
    if isinstance(candidates, Shots):
        step = 1 / max(count, 1) if name == "uniform" else _GOLDEN
        return [(_shots_by_angle(candidates, training[0].trajectory, count, step), "")]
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
    allowed, forced = np.asarray(candidates.allowed), np.asarray(candidates.forced)
    for side in range(_PAPER_CENTRE, 0, -1):
        plain = make_candidates(
            candidates.shape, "lines" if candidates.kind == "lines" else "points", calib=side
        )
        inside = np.asarray(plain.to_mask(plain.forced)).ravel()[np.asarray(candidates.positions)]
        centre = forced | (inside.any(1) & allowed)
        if centre.sum() <= max(count / 2, forced.sum()):
            return replace(candidates, forced=jnp.asarray(centre)), side
    return candidates, 0


def _shots_by_angle(
    candidates: Shots, trajectory: np.ndarray | None, count: int, step: float
) -> np.ndarray:
    """The unused shots nearest to successive steps, in turns of the circle of all shots."""
    order = np.flatnonzero(np.asarray(candidates.allowed))
    if not 1 <= count <= len(order):
        raise InputError(f"Cannot keep {count} of {len(order)} shots. Give 1 to that many.")
    if trajectory is not None:
        first, last = (
            trajectory[0, end, order] + 1j * trajectory[1, end, order] for end in (0, -1)
        )
        # A spoke through the centre is the same spoke after half a turn.
        period = np.pi if np.abs(first + last).max() < np.abs(last - first).min() / 2 else 2 * np.pi
        order = order[np.argsort((np.angle(last - first) + 1e-6) % period, kind="stable")]
    places, taken = np.arange(len(order)) / len(order), np.zeros(len(order), bool)
    for shot in range(count):
        distance = np.abs((places - shot * step + 0.5 + 1e-9) % 1 - 0.5)
        taken[np.argmin(np.where(taken, np.inf, distance))] = True
    return np.isin(np.arange(len(candidates)), order[taken])
