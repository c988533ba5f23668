"""From the raw record to a scan: whitening, compression, coil maps and resolution."""

from oedipus_jax.data.prepare._calibrate import (
    DEFAULT_COILS,
    calibrate,
    compress_coils,
    compress_scan,
    crop_scan,
    sense_combine,
)
from oedipus_jax.data.prepare._espirit import estimate_maps
from oedipus_jax.data.prepare._whiten import whiten, whitening_matrix

__all__ = [
    "DEFAULT_COILS",
    "calibrate",
    "compress_coils",
    "compress_scan",
    "crop_scan",
    "estimate_maps",
    "sense_combine",
    "whiten",
    "whitening_matrix",
]
