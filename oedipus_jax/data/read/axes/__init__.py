"""What the axes of an array without a header hold, judged from its shape and values."""

from oedipus_jax.data.read.axes._guess import (
    guess_domain,
    is_set_of_shots,
    peak_offset,
    peaks_at_edge,
    wraps_around,
)
from oedipus_jax.data.read.axes._layout import Layout, arrange, find_layout

__all__ = [
    "Layout",
    "arrange",
    "find_layout",
    "guess_domain",
    "is_set_of_shots",
    "peak_offset",
    "peaks_at_edge",
    "wraps_around",
]
