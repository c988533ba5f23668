"""The members of an ensemble, as either bound sees them."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data import Scan
from oedipus_jax.studies.problem._physics import image_of
from oedipus_jax.studies.problem._settings import Settings


def roi_of(settings: Settings, shape: tuple[int, int]) -> np.ndarray | None:
    """The weights of the pixels' errors."""
    if settings.roi is None:
        return None
    roi = image_of(settings.roi, "region of interest", shape)
    if roi.min() < 0 or not roi.any():
        raise InputError("The region of interest needs weights of 0 or more, and not all 0.")
    return roi


def as_designed(scan: Scan, settings: Settings) -> Scan:
    """The scan, without its coils if the design is for one channel."""
    return one_channel(scan) if settings.single_channel else scan


def one_channel(scan: Scan) -> Scan:
    """The combined image as one uniform coil would see it, with the noise it carries."""
    if scan.maps is None:
        return scan
    gain = np.linalg.norm(scan.maps, axis=0)
    noise = None if scan.noise_std is None else scan.noise_std / np.median(gain[gain > 0])
    return Scan(scan.image, None, None, scan.acquired, noise, scan.fov, scan.name, scan.sha256)


def member_scans(scans: Sequence[Scan], settings: Settings) -> list[Scan]:
    """One scan per ensemble member: an image with the maps that it is to be measured through."""
    scans = [as_designed(scan, settings) for scan in scans]
    if not settings.cross_maps:
        return list(scans)
    return [
        dataclasses.replace(scan, maps=coils.maps, kspace=None)
        for scan, coils in itertools.product(scans, distinct_maps(scans))
    ]


def distinct_maps(scans: Sequence[Scan]) -> list[Scan]:
    """The first scan to have each set of coil maps."""
    distinct: list[Scan] = []
    for scan in scans:
        if not any(np.array_equal(scan.maps, other.maps) for other in distinct):  # type: ignore[arg-type]
            distinct.append(scan)
    return distinct
