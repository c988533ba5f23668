"""Candidates: the groups of samples that are measured together or not at all."""

import math
from fractions import Fraction
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax.operators import pytree, static

Mode = Literal["points", "lines"]


@pytree
class Candidates:
    """L disjoint groups of g positions on a (row, column) grid; every coil measures each one.

    Attributes:
        positions: (L, g) flat indices into the grid.
        allowed: (L,) False for groups that must never be chosen.
        forced: (L,) True for groups that every design keeps.
        shape: the grid.
        kind: "points" (group l is position l), "lines" (group l is column l) or "groups".
    """

    positions: Array
    allowed: Array
    forced: Array
    shape: tuple[int, int] = static()
    kind: Literal["points", "lines", "groups"] = static()

    def __len__(self) -> int:
        return self.positions.shape[-2]

    def to_mask(self, chosen: ArrayLike) -> Array:
        """Spread one value per group (a choice or a weight) over the grid."""
        values = jnp.asarray(chosen)
        if self.kind == "points":
            return values.reshape(self.shape)
        if self.kind == "lines":
            return jnp.broadcast_to(values[None], self.shape)
        grid = jnp.zeros(math.prod(self.shape), values.dtype)
        return grid.at[self.positions].set(values[:, None]).reshape(self.shape)

    def from_mask(self, mask: ArrayLike) -> np.ndarray:
        """Which groups a boolean mask holds. Not for use under `jit`."""
        grid = np.asarray(mask, bool)
        if grid.shape != self.shape:
            raise InputError(
                f"The mask has shape {grid.shape} but the grid is {self.shape}. "
                "Use a mask made for this matrix size."
            )
        inside = grid.ravel()[np.asarray(self.positions)]
        if (inside.any(1) != inside.all(1)).any():
            raise InputError(
                f"The mask holds only part of some {self.kind}. Use --mode points and no period."
            )
        return inside.all(1)

    def group(self, samples: Array) -> Array:
        """Arrange samples (..., coil, row, column) as (..., coil × g, L)."""
        lead = samples.shape[:-3]
        if self.kind == "groups":
            samples = samples.reshape(*samples.shape[:-2], -1)[..., self.positions.T]
        return samples.reshape(*lead, -1, len(self))

    def budget(self, acceleration: float) -> int:
        """floor(L / R) of the allowed groups, forced ones included. Not for use under `jit`."""
        if not (math.isfinite(acceleration) and acceleration >= 1):
            raise InputError(f"The acceleration is {acceleration:g}. Give an R of 1 or more.")
        total, forced = int(np.sum(self.allowed)), int(np.sum(self.forced))
        # In binary, 33 / 1.1 falls just short of 30.
        count = math.floor(total / Fraction(acceleration).limit_denominator(10**9))
        if count < 1:
            raise InputError(f"R={acceleration:g} keeps none of the {total} {self.kind}. Lower R.")
        if forced > count:
            raise InputError(
                f"The calibration centre ({forced} {self.kind}) exceeds the budget of {count} "
                f"at R={acceleration:g}. Lower --calib or R."
            )
        return count


def make_candidates(
    shape: tuple[int, int],
    mode: Mode = "points",
    *,
    calib: int = 0,
    allowed: ArrayLike | None = None,
    elliptical: bool = False,
    period: tuple[int, int] | None = None,
) -> Candidates:
    """The candidates of a (row, column) grid.

    Args:
        shape: the grid; a non-Cartesian one is (readout, shot), with mode "lines".
        mode: choose single positions, or whole columns.
        calib: force this many central lines, or a central square of this side.
        allowed: a boolean grid, False where nothing may be measured. A line stays a candidate
            if any of it is allowed, as under a partial echo.
        elliptical: leave out the corners of k-space (points only).
        period: tie positions this many (rows, columns) apart, so that the pattern repeats.
    """
    rows, columns = shape
    if mode not in ("points", "lines"):
        raise InputError(f"Unknown mode {mode!r}. Choose 'points' or 'lines'.")
    usable = np.ones(shape, bool) if allowed is None else np.asarray(allowed, bool)
    if usable.shape != (rows, columns):
        raise InputError(f"The allowed samples have shape {usable.shape}; give {rows}x{columns}.")
    if elliptical:
        if mode == "lines" or period:
            raise InputError(
                "An elliptical boundary would cut through lines and periodic groups. "
                "Use it with --mode points and no period."
            )
        row, column = np.ogrid[:rows, :columns]
        radius = np.hypot((row - rows // 2) / (rows / 2), (column - columns // 2) / (columns / 2))
        usable = usable & (radius <= 1)
    if mode == "lines":
        usable = np.broadcast_to(usable.any(0), shape)
    positions = _group_positions(shape, mode, period)
    group_allowed = usable.ravel()[positions].all(1)
    if not group_allowed.any():
        raise InputError("Every candidate is excluded. Allow more of k-space.")
    forced = _centre(shape, mode, calib).ravel()[positions].any(1) & group_allowed
    return Candidates(
        jnp.asarray(positions, jnp.int32),
        jnp.asarray(group_allowed),
        jnp.asarray(forced),
        (rows, columns),
        "groups" if period else mode,
    )


def _group_positions(
    shape: tuple[int, int], mode: Mode, period: tuple[int, int] | None
) -> np.ndarray:
    rows, columns = shape
    row_period, column_period = period or shape
    if mode == "lines":
        row_period = 1
    if min(row_period, column_period) < 1 or rows % row_period or columns % column_period:
        raise InputError(
            f"The period {row_period}x{column_period} does not divide the {rows}x{columns} grid. "
            "Choose divisors of its sides."
        )
    index = np.arange(rows * columns).reshape(
        -1, row_period, columns // column_period, column_period
    )
    return index.transpose(1, 3, 0, 2).reshape(row_period * column_period, -1)


def _centre(shape: tuple[int, int], mode: Mode, calib: int) -> np.ndarray:
    if calib < 0:
        raise InputError(f"The calibration size is {calib}. Give 0 or more.")
    row, column = (np.arange(n) - n // 2 + calib // 2 for n in shape)
    in_rows = ((row >= 0) & (row < calib)) | (mode == "lines")
    return np.outer(in_rows, (column >= 0) & (column < calib))
