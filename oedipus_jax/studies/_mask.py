"""A conventional mask by name, with no scan."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.bounds import make_candidates
from oedipus_jax.data._grid import as_shape
from oedipus_jax.search import baselines

_EXPONENT = 1.2  # From the middle of `baselines.EXPONENTS`: there is no scan to tune it on.
_MOST_SAMPLES = 4096 * 4096
_KINDS: dict[str, Callable[..., np.ndarray]] = {
    "uniform": lambda candidates, count, seed: baselines.uniform(candidates, count),
    "poisson": baselines.poisson_disc,
    "variable-density": partial(baselines.poisson_disc, exponent=_EXPONENT),
    "gaussian": baselines.gaussian,
    "fastmri-random": baselines.fastmri_random,
    "fastmri-equispaced": baselines.fastmri_equispaced,
    "pseudo-radial": baselines.pseudo_radial,
    "golden-angle": partial(baselines.pseudo_radial, golden=True),
    "pseudo-spiral": baselines.pseudo_spiral,
}


def make_mask(
    kind: str,
    shape: tuple[int, int],
    acceleration: float,
    *,
    mode: Literal["points", "lines"] | None = None,
    calib: int = 0,
    seed: int = 0,
) -> np.ndarray:
    """A conventional mask that keeps exactly floor(L / R) of the L points or lines.

    Args:
        kind: uniform, poisson, variable-density, gaussian, fastmri-random, fastmri-equispaced,
            pseudo-radial, golden-angle (spokes at that angle) or pseudo-spiral.
        shape: (rows, columns).
        acceleration: R, 1 or more.
        mode: single points, or whole columns. By default lines for fastMRI's kinds, else points.
        calib: the side of a fully sampled centre, which counts toward the budget.
        seed: of the random draw, or of the angle at which spokes or the spiral start.

    Returns:
        A centred boolean (row, column) mask.

    Example:
        >>> from oedipus_jax import make_mask
        >>> print(make_mask("variable-density", (64, 48), 8, calib=8).sum())
        384
    """
    if kind == "coil-aware":
        raise InputError(
            "A coil-aware mask is placed by a scan's coil maps, so it needs a scan: `oedipus "
            "evaluate` draws it, and `oedipus design` makes a mask from one. The same density "
            "without a scan is variable-density."
        )
    if kind not in _KINDS:
        raise InputError(f"There is no kind of mask {kind!r}. Choose from {', '.join(_KINDS)}.")
    rows, columns = shape = as_shape(shape, "`shape`")
    if rows * columns > _MOST_SAMPLES:
        raise InputError(f"`shape` is {rows}x{columns}. Give at most as much as 4096x4096.")
    mode = mode or ("lines" if kind.startswith("fastmri") else "points")
    candidates = make_candidates(shape, mode, calib=calib)
    chosen = _KINDS[kind](candidates, candidates.budget(acceleration), seed=seed)
    return np.broadcast_to(chosen.reshape(-1, columns), shape).copy()
