"""What every fair comparison shares: one reconstruction, one way to tune λ, and the baselines."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import Candidates, make_candidates
from oedipus_jax.data import Scan, noise_level
from oedipus_jax.operators import Encoding
from oedipus_jax.recon import default_lam, nrmse, reconstruct, zero_filled
from oedipus_jax.search import baselines
from oedipus_jax.studies._density import density_weights
from oedipus_jax.studies._gridding import GriddedScan
from oedipus_jax.studies._physics import Shots, acquired_of, encoding_of, trajectory_of
from oedipus_jax.studies._settings import Settings, array_digest

PENALTIES = ("wavelet", "tv", "none", "zero-filled")
BASELINES = (
    "uniform",
    "poisson",
    "variable-density",
    "fastmri-random",
    "fastmri-equispaced",
    "golden-angle",
)
_MOST_DOUBLINGS = 4
_PAPER_CENTRE, _PAPER_DRAWS = 16, 10
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Measured:
    """A scan prepared for repeated reconstruction, in single precision.

    Attributes:
        samples: (coil, *encoding.sample_shape), everything that a mask could select.
        reference: the image to compare with.
        acquired: False where the scan has no sample to give.
        trajectory: (2, readout, shot), or None for a Cartesian scan.
        noise_std: the noise of one complex sample, if known.
        simulated: a sentence on how the samples were simulated, or "" if they are the scan's own.
    """

    name: str
    encoding: Encoding
    samples: Array
    reference: Array
    acquired: np.ndarray
    trajectory: np.ndarray | None
    noise_std: float | None
    simulated: str
    # Tuning asks for the same default λ and the same error again and again.
    memo: dict[tuple[object, ...], float] = field(default_factory=dict, init=False, repr=False)


def measure(scan: Scan, settings: Settings) -> Measured:
    """The scan's own samples if they fit the settings' physics, and otherwise simulated ones."""
    encoding = jax.tree.map(_single, encoding_of(scan, settings))
    trajectory, reference = trajectory_of(settings, scan.shape), _single(scan.image)
    own, noise_std, simulated = _own_samples(scan, settings, trajectory), scan.noise_std, ""
    if own is not None:
        samples = _single(own)
    elif settings.plain_cartesian:
        samples = _forward(encoding, reference)
        simulated = "Its k-space is simulated from its image, with no added noise."
    else:
        clean, noise_std = np.asarray(_forward(encoding, reference)), noise_level(scan)
        # A stream of its own, so that this noise is not that of a scan simulated from the seed.
        real, imaginary = np.random.default_rng([settings.seed, 99]).normal(size=(2, *clean.shape))
        samples = _single(clean + noise_std * (real + 1j * imaginary) / math.sqrt(2))
        simulated = "Its samples are simulated from its image and maps, at its own noise level."
    acquired = acquired_of(scan, settings, encoding.sample_shape)
    return Measured(
        scan.name, encoding, samples, reference, acquired, trajectory, noise_std or None, simulated
    )


def weights_of(measured: Measured, mask: ArrayLike) -> np.ndarray:
    """The part of a mask that the scan has samples for."""
    if np.shape(mask) != measured.acquired.shape:
        raise InputError(
            f"The mask has shape {np.shape(mask)} but {measured.name} has the grid "
            f"{measured.acquired.shape}. Crop the scans to one size with --matrix."
        )
    return np.asarray(mask, np.float32) * measured.acquired


def reconstruct_with(
    measured: Measured, mask: ArrayLike, penalty: str, lam_factor: float = 1.0
) -> Array:
    """The image from the masked samples, with λ at `lam_factor` times the default."""
    weights = weights_of(measured, mask)
    if penalty == "zero-filled":
        if measured.trajectory is not None:
            weights = density_weights(measured.trajectory, weights > 0, measured.reference.shape)
        return zero_filled(measured.encoding, measured.samples, weights)
    data = measured.encoding, measured.samples, weights
    if (key := (array_digest(weights), penalty)) not in measured.memo:
        lam = default_lam(*data, penalty=penalty, noise_std=measured.noise_std)
        measured.memo[key] = float(lam)
    return reconstruct(*data, penalty=penalty, lam=lam_factor * measured.memo[key]).image


def error_of(measured: Measured, mask: ArrayLike, penalty: str, lam_factor: float = 1.0) -> float:
    """The NRMSE of `reconstruct_with`."""
    if (key := (array_digest(np.asarray(mask)), penalty, lam_factor)) not in measured.memo:
        image = reconstruct_with(measured, mask, penalty, lam_factor)
        measured.memo[key] = float(nrmse(image, measured.reference))
    return measured.memo[key]


def tune_lam(training: Sequence[Measured], mask: ArrayLike, penalty: str) -> float:
    """The power of two, from 1/16 to 16, that gives the least mean error on the training scans."""
    if penalty in ("none", "zero-filled"):
        return 1.0
    best, least = 1.0, _mean_error(training, mask, penalty)
    for step in (0.5, 2.0):
        for _ in range(_MOST_DOUBLINGS):
            error = _mean_error(training, mask, penalty, best * step)
            if not error < least:
                break
            best, least = best * step, error
        if best != 1:
            break
    return best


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
    options = [
        (np.array(candidates.to_mask(chosen)), detail)
        for chosen, detail in _options(name, candidates, count, training, seed)
    ]
    if len(options) == 1:
        return options[0]
    return min(options, key=lambda option: _mean_error(training, option[0], penalty))


def _options(
    name: str, candidates: Candidates, count: int, training: Sequence[Measured], seed: int
) -> Iterable[tuple[np.ndarray, str]]:
    """The variants of a baseline among which the training scans decide."""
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


def _mean_error(
    scans: Sequence[Measured], mask: ArrayLike, penalty: str, lam_factor: float = 1.0
) -> float:
    if not scans:
        raise InputError("Tuning needs a training scan. Give at least one.")
    return float(np.mean([error_of(scan, mask, penalty, lam_factor) for scan in scans]))


def _own_samples(
    scan: Scan, settings: Settings, trajectory: np.ndarray | None
) -> np.ndarray | None:
    if isinstance(scan, GriddedScan) and scan.trajectory is not None and trajectory is not None:
        same = trajectory.shape == scan.trajectory.shape
        return scan.samples if same and np.allclose(trajectory, scan.trajectory) else None
    return scan.kspace if settings.plain_cartesian else None


def _single(values: ArrayLike) -> Array:
    array = np.asarray(values)
    narrow = {"c": np.complex64, "f": np.float32}.get(array.dtype.kind, array.dtype)
    return jnp.asarray(array.astype(narrow))


@jax.jit
def _forward(encoding: Encoding, image: Array) -> Array:
    return encoding.forward(image)
