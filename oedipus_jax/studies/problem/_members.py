"""Choosing among exemplars, and simplifying them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oedipus_jax.data import Scan


def one_channel(scan: Scan) -> Scan:
    """The combined image as one uniform coil would see it, with the noise it carries."""
    if scan.maps is None:
        return scan
    gain = np.linalg.norm(scan.maps, axis=0)
    noise = None if scan.noise_std is None else scan.noise_std / np.median(gain[gain > 0])
    return replace(scan, maps=None, kspace=None, noise_std=noise, notes=())


def distinct_maps(scans: Sequence[Scan]) -> list[Scan]:
    """The first scan to have each set of coil maps."""
    distinct: list[Scan] = []
    for scan in scans:
        if not any(np.array_equal(scan.maps, other.maps) for other in distinct):  # type: ignore[arg-type]
            distinct.append(scan)
    return distinct


def evenly(scans: Sequence[Scan], most: int) -> list[Scan]:
    """At most `most` of the scans, evenly spread."""
    kept = min(most, len(scans))
    return [scans[(2 * index + 1) * len(scans) // (2 * kept)] for index in range(kept)]
