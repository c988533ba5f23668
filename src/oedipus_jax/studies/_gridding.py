"""Exemplars from scans that were measured along a trajectory."""

from dataclasses import dataclass

import numpy as np

from oedipus_jax.data import Scan


@dataclass(frozen=True, eq=False)
class GriddedScan(Scan):
    """A scan that keeps the non-Cartesian samples from which its image and maps were made.

    Attributes:
        trajectory: (2, readout, shot) in cycles per pixel.
        samples: (coil, readout, shot), in the channels of `maps`.
    """

    trajectory: np.ndarray | None = None
    samples: np.ndarray | None = None
