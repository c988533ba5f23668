"""Scans, masks and trajectories: reading, calibration, simulation and export."""

from oedipus_jax.data._calibrate import compress_coils, crop_scan
from oedipus_jax.data._espirit import estimate_maps
from oedipus_jax.data._export import export_mask
from oedipus_jax.data._load import load_scans
from oedipus_jax.data._masks import read_mask
from oedipus_jax.data._noise import noise_level, whiten
from oedipus_jax.data._noncartesian import NonCartesianScan, load_noncartesian
from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data._prepared import save_scan
from oedipus_jax.data._scan import Scan
from oedipus_jax.data._simulate import demo_scan, simulate_coils, simulate_scan
from oedipus_jax.data._trajectory import export_trajectory, read_trajectory

__all__ = [
    "LoadOptions",
    "NonCartesianScan",
    "Scan",
    "compress_coils",
    "crop_scan",
    "demo_scan",
    "estimate_maps",
    "export_mask",
    "export_trajectory",
    "load_noncartesian",
    "load_scans",
    "noise_level",
    "read_mask",
    "read_trajectory",
    "save_scan",
    "simulate_coils",
    "simulate_scan",
    "whiten",
]
