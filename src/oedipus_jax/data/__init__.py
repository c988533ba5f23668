"""Scans: reading, calibration and simulation."""

from oedipus_jax.data._calibrate import compress_coils, crop_scan
from oedipus_jax.data._espirit import estimate_maps
from oedipus_jax.data._load import load_scans
from oedipus_jax.data._noise import noise_level, whiten
from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data._prepared import save_scan
from oedipus_jax.data._scan import Scan
from oedipus_jax.data._simulate import demo_scan, simulate_coils, simulate_scan

__all__ = [
    "LoadOptions",
    "Scan",
    "compress_coils",
    "crop_scan",
    "demo_scan",
    "estimate_maps",
    "load_scans",
    "noise_level",
    "save_scan",
    "simulate_coils",
    "simulate_scan",
    "whiten",
]
