"""From scans and settings to a Bayesian bound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oedipus_jax.bounds import Bound, Candidates, bayes_bound, estimate_prior
from oedipus_jax.data import Scan, noise_level
from oedipus_jax.operators import cartesian_encoding
from oedipus_jax.studies.problem._members import distinct_maps, roi_of
from oedipus_jax.studies.problem._settings import Settings

# Errors in the coil maps, relative to the signal.
_MISMATCH = 0.03
# The noise, relative to the spectrum's median. Below this range model errors dominate it; above,
# a Gaussian model gives up on outer k-space long before a sparse reconstruction does.
_NOISE_RANGE = (0.07, 0.12)
_MOST_MAP_SETS = 3


class Trial(NamedTuple):
    """One variant of the design: the prior's tempering, and the discount on conjugate pairs."""

    tempering: float
    discount: float


def trials_of(settings: Settings, coils: int) -> tuple[Trial, ...]:
    """The variants among which reconstruction of the exemplars decides."""
    if settings.method != "auto" or settings.tempering is not None or settings.start is not None:
        return (Trial(settings.tempering or 1.0, 0.0),)
    if settings.mode == "lines":
        if coils > 1:
            return Trial(1.0, 0.0), Trial(0.8, 0.0), Trial(0.6, 0.0)
        return Trial(1.0, 0.0), Trial(1.0, 0.2), Trial(1.0, 0.55), Trial(0.85, 0.2)
    if coils > 1:
        return Trial(0.8, 0.1), Trial(0.6, 0.1)
    return Trial(1.0, 0.2), Trial(0.9, 0.5), Trial(0.7, 0.25)


def coil_sets(members: Sequence[Scan], settings: Settings) -> list[Scan]:
    """The scans whose maps make the ensemble. The average case pools all images into one prior."""
    if settings.ensemble == "worst":
        return list(members)
    return evenly(distinct_maps(members), _MOST_MAP_SETS)


def evenly(scans: Sequence[Scan], most: int) -> list[Scan]:
    """At most `most` of the scans, evenly spread."""
    kept = min(most, len(scans))
    return [scans[(2 * index + 1) * len(scans) // (2 * kept)] for index in range(kept)]


def bayes_bound_of(
    members: Sequence[Scan],
    settings: Settings,
    candidates: Candidates,
    tempering: float | None = None,
) -> Bound:
    """The ensemble's bound. Each scan is normalised, so that none counts more for its scale."""
    tempering, scans = tempering or settings.tempering or 1.0, coil_sets(members, settings)
    images = [scan.image / np.linalg.norm(scan.image) for scan in members]
    if settings.ensemble == "worst":
        priors = [estimate_prior(image, tempering=tempering) for image in images]
    else:
        priors = [estimate_prior(images, tempering=tempering)] * len(scans)
    encodings = [
        cartesian_encoding(
            None if scan.maps is None else scan.maps / _coil_gain(scan), image_shape=scan.shape
        )
        for scan in scans
    ]
    levels = [
        (settings.noise_std or noise_level(scan)) / (np.linalg.norm(scan.image) * _coil_gain(scan))
        for scan in members
    ]
    noise = float(np.median(levels))
    if settings.noise_std is None:
        typical = np.median([prior.transform.gain for prior in priors])  # type: ignore[attr-defined]
        noise = float(np.clip(noise, *(typical * np.array(_NOISE_RANGE))))
    return bayes_bound(
        encodings,
        priors,
        candidates,
        noise_std=noise,
        mismatch=_MISMATCH,
        rule=settings.ensemble,
        roi=roi_of(settings, members[0].shape),
        paired=True,
    )


def conjugate_pairs(members: Sequence[Scan], candidates: Candidates) -> tuple[np.ndarray, float]:
    """Each group's conjugate partner (L if none), and how well the exemplars' k-space pairs up.

    An image of linear phase has conjugate symmetry about some centre. The square of its whitened
    version then has a spectral peak at twice that centre, whose height is the coherence.
    """
    prior = estimate_prior([scan.image for scan in members])
    whitened = np.stack([np.asarray(prior.transform.analyze(scan.image)) for scan in members])  # type: ignore[arg-type]
    energy = np.sum(np.abs(whitened) ** 2, axis=(1, 2), keepdims=True)
    coherence = np.mean(np.abs(np.fft.fft2(whitened**2)) / energy, axis=0)
    offsets = np.unravel_index(np.argmax(coherence.round(6)), coherence.shape)
    row, column = (
        2 * (n // 2) + (offset + n // 2) % n - n // 2 - np.arange(n)
        for n, offset in zip(candidates.shape, offsets, strict=True)
    )
    (rows, columns), none = candidates.shape, len(candidates)
    has_row, has_column = (row >= 0) & (row < rows), (column >= 0) & (column < columns)
    if candidates.kind == "lines":
        return np.where(has_column, column, none), float(coherence.max())
    partners = np.where(np.outer(has_row, has_column), row[:, None] * columns + column, none)
    return partners.ravel(), float(coherence.max())


def _coil_gain(scan: Scan) -> float:
    """The maps' root sum of squares, over the anatomy."""
    if scan.maps is None:
        return 1.0
    return float(np.linalg.norm(scan.maps * scan.image) / np.linalg.norm(scan.image))
