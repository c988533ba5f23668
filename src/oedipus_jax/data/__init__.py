"""Scans: reading, calibration and simulation."""

from oedipus_jax.data._scan import Scan

__all__ = ["Scan"]
