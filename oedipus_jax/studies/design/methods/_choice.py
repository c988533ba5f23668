"""Judging masks by how well they reconstruct the exemplars."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from oedipus_jax.bounds import Candidates
from oedipus_jax.data import Scan
from oedipus_jax.data._grid import to_image, to_kspace
from oedipus_jax.recon import SenseReconstructor
from oedipus_jax.studies.evaluation import measure
from oedipus_jax.studies.problem import Settings, evenly, roi_of

Pose = tuple[int, int, bool]

# (rows, columns, mirrored). A mask that suits one alignment of the anatomy with the wavelet
# grid, or one side of the head, would not carry over to the next person.
_POSES = ((0, 0, False), (3, 5, True), (5, 2, False), (2, 7, True))
# A rough solution ranks masks as the exact one does.
_JUDGES = [SenseReconstructor(penalty, tolerance=1e-3) for penalty in ("wavelet", "tv")]
_SAMPLES_FOR_ALL_POSES = 25_000

# A wavelet reconstruction is the less forgiving of gaps between lines.
_POLISH_WEIGHTS = np.array([0.65, 0.35])
# The mean change in log error that a move may show after each pose. It must end up a clear gain.
_POLISH_HURDLES = (0.003, 0.001, 0.0, -0.002)
_POLISH_PIXELS = 2e6  # How many pixels to reconstruct in all, with each penalty.


class _View:
    """One exemplar in one pose. The first mask that it sees sets λ for all."""

    def __init__(self, scan: Scan, pose: Pose, settings: Settings) -> None:
        if scan.acquired is not None:  # Mirroring would move the samples never acquired.
            pose = (*pose[:2], False)
        # Mirroring also mirrors an echo that is off centre; this ramp puts it back.
        columns = scan.shape[1]
        echo = np.argmax(np.abs(to_kspace(scan.image)).max(0)) - columns // 2
        ramp = np.exp(4j * np.pi * echo * pose[2] * np.arange(columns) / columns)
        posed = dataclasses.replace(
            scan,
            image=_posed(scan.image, pose) * ramp,
            maps=None if scan.maps is None else _posed(scan.maps, pose),
            kspace=None
            if scan.kspace is None
            else to_kspace(_posed(to_image(scan.kspace), pose) * ramp),
        )
        roi = roi_of(settings, scan.shape)
        self._roi = 1.0 if roi is None else np.sqrt(_posed(roi, pose))
        self._measured, self._reference = measure(posed, settings), posed.image
        self._lams: list[float | None] = []

    def log_errors(self, mask: np.ndarray) -> np.ndarray:
        """The logarithm of the relative error under each penalty."""
        own = self._measured
        self._lams = self._lams or [own.default_lam(mask, judge) for judge in _JUDGES]
        images = [
            judge(own.encoding, own.samples, own.weights(mask), lam).image
            for judge, lam in zip(_JUDGES, self._lams, strict=True)
        ]
        errors = [np.linalg.norm(self._roi * (np.asarray(x) - self._reference)) for x in images]
        return np.log(np.maximum(np.array(errors) / np.linalg.norm(self._reference), 1e-12))


def judged_by_worst(scans: Sequence[Scan], settings: Settings) -> bool:
    """Whether the exemplar with the largest error decides, and not their mean."""
    return settings.ensemble == "worst" and len(scans) > 1


def best_by_reconstruction(
    options: Sequence[np.ndarray], scans: Sequence[Scan], settings: Settings, candidates: Candidates
) -> int:
    """The index of the choice of groups with the least error, over poses and penalties.

    In the average case, only the better half goes on from each pose to the next.
    """
    masks = [np.asarray(candidates.to_mask(option)) for option in options]
    alive = [i for i, mask in enumerate(masks) if not any((mask == m).all() for m in masks[:i])]
    if len(alive) == 1:
        return 0
    small = scans[0].coils * scans[0].image.size <= _SAMPLES_FOR_ALL_POSES
    if judged_by_worst(scans, settings):  # Any one exemplar may be the worst, so all are tried.
        views = (_View(scan, _POSES[i % len(_POSES)], settings) for i, scan in enumerate(scans))
        errors = [[view.log_errors(masks[i]).sum() for i in alive] for view in views]
        return alive[int(np.max(errors, axis=0).round(4).argmin())]
    totals = np.zeros(len(options))
    for view in _views(scans, settings)[: max(4 if small else 2, len(scans))]:
        totals[alive] += [view.log_errors(masks[i]).sum() for i in alive]
        alive = sorted(alive, key=lambda i: totals[i].round(4))[: max(3, -(-len(alive) // 2))]
    return alive[0]


def polish_lines(
    active: np.ndarray, scans: Sequence[Scan], settings: Settings, candidates: Candidates
) -> np.ndarray:
    """Move single lines between the edges of gaps, keeping the moves that lower the error.

    With one channel and few lines, a sparse reconstruction depends on the exact gaps in a way
    that no Gaussian bound sees.
    """
    views, random = _views(scans, settings), np.random.default_rng(settings.seed)
    free = np.asarray(candidates.allowed) & ~np.asarray(candidates.forced)

    def error(view: _View, lines: np.ndarray) -> float:
        return _POLISH_WEIGHTS @ view.log_errors(np.broadcast_to(lines, candidates.shape))

    current, tried = np.array([error(view, active) for view in views]), set()
    budget = int(np.clip(_POLISH_PIXELS / scans[0].image.size, 60, 2 * len(active)))
    while budget > 0:
        edge = free & ((active != np.roll(active, 1)) | (active != np.roll(active, -1)))
        kept, spare = np.flatnonzero(edge & active), np.flatnonzero(edge & ~active)
        if not (kept.size and spare.size):
            break
        source = random.choice(kept)
        beside = spare[np.abs(spare - source) == 1]
        trial = active.copy()
        trial[source] = False
        trial[random.choice(beside if beside.size and random.random() < 0.4 else spare)] = True
        errors: list[float] = []
        if trial.tobytes() not in tried:
            tried.add(trial.tobytes())
            for view, hurdle in zip(views, _POLISH_HURDLES, strict=True):
                errors.append(error(view, trial))
                if np.mean(errors - current[: len(errors)]) > hurdle:
                    break
            else:
                active, current = trial, np.array(errors)
        budget -= max(1, len(errors))
    return active


def _views(scans: Sequence[Scan], settings: Settings) -> list[_View]:
    chosen = evenly(scans, len(_POSES))
    return [_View(chosen[i % len(chosen)], pose, settings) for i, pose in enumerate(_POSES)]


def _posed(values: np.ndarray, pose: Pose) -> np.ndarray:
    rows, columns, mirrored = pose
    return np.roll(values[..., ::-1] if mirrored else values, (rows, columns), (-2, -1))
