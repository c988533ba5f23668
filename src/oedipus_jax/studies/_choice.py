"""Choosing among a few masks by how well they reconstruct the exemplars."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from oedipus_jax.bounds import Candidates
from oedipus_jax.data import Scan
from oedipus_jax.data._grid import to_image, to_kspace
from oedipus_jax.recon import default_lam, reconstruct
from oedipus_jax.studies._bayes_problem import evenly
from oedipus_jax.studies._compare import Measured, measure, weights_of
from oedipus_jax.studies._oracle_problem import roi_of
from oedipus_jax.studies._settings import Settings

# (rows, columns, mirrored). A mask that suits one alignment of the anatomy with the wavelet
# grid, or one side of the head, would not carry over to the next person.
_POSES = ((0, 0, False), (3, 5, True), (5, 2, False), (2, 7, True))
_PENALTIES = ("wavelet", "tv")
_ROUGH_TOLERANCE = 1e-3
_SAMPLES_FOR_ALL_POSES = 25_000


def best_by_reconstruction(
    options: Sequence[np.ndarray], scans: Sequence[Scan], settings: Settings, candidates: Candidates
) -> int:
    """The index of the choice of groups with the least error, over poses and penalties.

    Only the better half goes on from each pose to the next.
    """
    poses = _POSES if scans[0].coils * scans[0].image.size <= _SAMPLES_FOR_ALL_POSES else _POSES[:2]
    chosen, roi = evenly(scans, len(_POSES)), roi_of(settings, scans[0].shape)
    masks = [np.asarray(candidates.to_mask(option)) for option in options]
    alive = [i for i, mask in enumerate(masks) if not any((mask == m).all() for m in masks[:i])]
    totals = np.zeros(len(options))
    for index in range(max(len(poses), len(chosen))):
        if len(alive) == 1:
            break
        scan, pose = chosen[index % len(chosen)], _POSES[index]
        if scan.acquired is not None:  # Mirroring would move the samples never acquired.
            pose = (*pose[:2], False)
        measured = measure(_posed_scan(scan, pose), settings)
        weights = np.ones(scan.shape) if roi is None else _posed(roi, pose)
        for penalty in _PENALTIES:
            totals[alive] += np.log(_errors(measured, [masks[i] for i in alive], penalty, weights))
        alive = sorted(alive, key=lambda i: totals[i].round(4))[: max(3, -(-len(alive) // 2))]
    return alive[0]


def _errors(
    measured: Measured, masks: Sequence[np.ndarray], penalty: str, roi: np.ndarray
) -> np.ndarray:
    data, noise_std = (measured.encoding, measured.samples), measured.noise_std
    lam = default_lam(*data, weights_of(measured, masks[0]), penalty=penalty, noise_std=noise_std)

    def error(image: Array) -> float:
        difference = np.asarray(image - measured.reference, complex)
        return np.sum(roi * np.abs(difference) ** 2) / float(jnp.abs(measured.reference).max()) ** 2

    errors = [
        error(
            reconstruct(
                *data,
                weights_of(measured, mask),
                penalty=penalty,
                lam=lam,
                tolerance=_ROUGH_TOLERANCE,
            ).image
        )
        for mask in masks
    ]
    return np.maximum(errors, 1e-30)


def _posed(values: np.ndarray, pose: tuple[int, int, bool]) -> np.ndarray:
    rows, columns, mirrored = pose
    return np.roll(values[..., ::-1] if mirrored else values, (rows, columns), (-2, -1))


def _posed_scan(scan: Scan, pose: tuple[int, int, bool]) -> Scan:
    return dataclasses.replace(
        scan,
        image=_posed(scan.image, pose),
        maps=None if scan.maps is None else _posed(scan.maps, pose),
        kspace=None if scan.kspace is None else to_kspace(_posed(to_image(scan.kspace), pose)),
    )
