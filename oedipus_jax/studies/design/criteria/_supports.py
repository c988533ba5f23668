"""From scans and settings to an oracle bound."""

from collections.abc import Sequence

import numpy as np

from oedipus_jax.bounds import (
    AOptimal,
    Bound,
    Candidates,
    DOptimal,
    independent_support,
    oracle_bound,
    select_support,
)
from oedipus_jax.data import Scan
from oedipus_jax.operators import Identity, Transform, UndecimatedHaar, Wavelet
from oedipus_jax.studies.problem._members import roi_of
from oedipus_jax.studies.problem._physics import encoding_of, trajectory_of
from oedipus_jax.studies.problem._settings import Settings

PAPER_SPARSITY = 0.15
# With one channel, designs hold up while the support is at most about this share of the samples.
_SAMPLES_SHARE = 0.2


def transform_of(settings: Settings) -> Transform:
    """The oracle's sparsifying transform."""
    if settings.transform == "identity":
        return Identity()
    if settings.transform == "undecimated-haar":
        return UndecimatedHaar(settings.levels)
    return Wavelet(settings.transform, settings.levels)


def support_follows_budget(settings: Settings) -> bool:
    """Whether the support is chosen anew for each R."""
    if settings.support_size is not None or settings.support_error is not None:
        return False
    asked_for_paper = settings.criterion == "oracle" or settings.method == "sbs"
    return settings.sparsity == "auto" or (settings.sparsity is None and not asked_for_paper)


def supports_of(
    members: Sequence[Scan], settings: Settings, candidates: Candidates, count: int
) -> list[np.ndarray]:
    """Each member's largest coefficients, for a design of `count` groups."""
    transform = transform_of(settings)

    def support(scan: Scan) -> np.ndarray:
        if support_follows_budget(settings):
            size = _automatic_size(scan, transform, _samples(scan, settings, candidates, count))
            return select_support(scan.image, transform, count=size)
        if settings.support_size is not None or settings.support_error is not None:
            size, error = settings.support_size, settings.support_error  # type: ignore[assignment]
            return select_support(scan.image, transform, count=size, error=error)
        return select_support(
            scan.image, transform, fraction=float(settings.sparsity or PAPER_SPARSITY)
        )

    return [support(scan) for scan in members]


def bound_of(
    members: Sequence[Scan],
    supports: Sequence[np.ndarray],
    settings: Settings,
    candidates: Candidates,
) -> tuple[Bound, list[str]]:
    """The ensemble's bound, and a note for each member that had atoms dropped."""
    transform, notes, kept = transform_of(settings), [], []
    encodings = [encoding_of(scan, settings) for scan in members]
    for scan, encoding, support in zip(members, encodings, supports, strict=True):
        cause = _cause_of_dependence(scan, transform)
        kept.append(
            independent_support(encoding, transform, support, candidates) if cause else support
        )
        if dropped := len(support) - len(kept[-1]):
            notes.append(
                f"{scan.name}: dropped {dropped} of the {len(support)} supported coefficients, "
                f"which no sampling could determine because {cause}."
            )
    bound = oracle_bound(
        encodings,
        kept,
        candidates,
        transform=transform,
        criterion=AOptimal() if settings.optimality == "a" else DOptimal(),
        rule=settings.ensemble,
        roi=roi_of(settings, members[0].shape),
        paired=True,
    )
    return bound, notes


def _cause_of_dependence(scan: Scan, transform: Transform) -> str | None:
    if isinstance(transform, UndecimatedHaar):
        return "the transform's atoms depend on each other"
    if scan.maps is not None:
        energy = np.sum(np.abs(scan.maps) ** 2, axis=0)
        if energy.min() <= 1e-8 * energy.max():
            return "the coil maps are zero there"
    return None


def _samples(scan: Scan, settings: Settings, candidates: Candidates, count: int) -> int:
    """How many of the image's spatial frequencies `count` groups cover, at most."""
    trajectory = trajectory_of(settings, scan.shape)
    if trajectory is None:
        return min(count * candidates.positions.shape[1], scan.image.size)
    shots = trajectory[..., np.arange(count) * len(candidates) // count].reshape(2, -1)
    return len(np.unique(np.rint(shots.T * scan.shape).astype(int), axis=0))


def _automatic_size(scan: Scan, transform: Transform, samples: int) -> int:
    """A share of the independent measurements, but no more than the exemplar itself needs."""
    channels = 1.0
    if scan.maps is not None:  # How many coils really differ over the anatomy.
        power = (
            np.linalg.svd(
                (scan.maps * np.abs(scan.image)).reshape(scan.coils, -1), compute_uv=False
            )
            ** 2
        )
        channels = 1 / np.sum((power / power.sum()) ** 2)
    needed = len(select_support(scan.image, transform, error=0.01))
    most = round(1.5 * PAPER_SPARSITY * scan.image.size)
    return max(1, min(round(_SAMPLES_SHARE * samples * channels), needed, most))
