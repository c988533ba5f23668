"""A mask as the scanner sees it: a matrix, and phase encodings in the order of acquisition."""

from dataclasses import dataclass

import numpy as np

from oedipus_jax._errors import InputError


@dataclass(frozen=True, eq=False)
class Schedule:
    """`size` is (nx, ny, nz): (rows, columns, 1) for lines and (1, rows, columns) for points."""

    size: tuple[int, int, int]
    encodings: np.ndarray  # (count, 2): ky and kz, counted from 0

    @property
    def is_lines(self) -> bool:
        return self.size[2] == 1

    def central(self, width: int) -> np.ndarray:
        """Which encodings lie in the central `width` lines, or `width` by `width` points."""
        sides = np.array([width, 1 if self.is_lines else width])
        offsets = self.encodings - (np.array(self.size[1:]) // 2 - sides // 2)
        return np.all((offsets >= 0) & (offsets < sides), axis=1)

    def has_full_centre(self, width: int) -> bool:
        return bool(self.central(width).sum() == (width if self.is_lines else width**2))


def make_schedule(mask: np.ndarray, order: str, mode: str | None) -> Schedule:
    """Whole columns are lines and anything else is points, unless `mode` says otherwise."""
    if order not in ("linear", "centre-out"):
        raise InputError(f"Unknown `order` {order!r}. Choose linear or centre-out.")
    if mode not in (None, "lines", "points"):
        raise InputError(f"Unknown `mode` {mode!r}. Choose lines or points.")
    rows, columns = mask.shape
    lines = mask.any(axis=0)
    if mode == "lines" and not np.all(mask[mask.any(axis=1)] == lines):
        raise InputError("The mask does not consist of columns. Export it with `mode=points`.")
    if mode == "lines" or (mode is None and np.all(mask == lines)):
        size, plane = (rows, columns, 1), np.reshape(lines, (-1, 1))
    else:
        size, plane = (1, rows, columns), mask
    encodings = np.argwhere(plane.T)[:, ::-1]  # ky is the inner loop
    if order == "centre-out":
        # In units of each axis's extent, and in whole numbers so that ties are exact.
        offsets = (encodings - np.array(plane.shape) // 2) * plane.shape[::-1]
        encodings = encodings[np.argsort((offsets**2).sum(axis=1), kind="stable")]
    return Schedule(size, encodings)
