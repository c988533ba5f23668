"""What every reader returns, and the handling of files that cannot be read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data._calibrate import RawSlice
from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data._scan import Scan

if TYPE_CHECKING:
    from oedipus_jax.data._containers import StoredArray
    from oedipus_jax.data._layout import Layout

EPI = (
    "The data is echo-planar, which needs ramp regridding and ghost correction first. "
    "Give a gradient-echo or spin-echo scan, or the corrected k-space as an array."
)
MAGNITUDE_NOTE = (
    "Real-valued image: one uniform channel and no phase are assumed. Its k-space is symmetric, "
    "which a scanner's is not, so errors are optimistic and parallel imaging is not modelled."
)
NON_CARTESIAN = (
    "The data is non-Cartesian, and this needs a Cartesian scan. Give one, or read the file with "
    "oedipus_jax.data.load_noncartesian."
)


class NonCartesianError(InputError):
    """The file is for `load_noncartesian`."""


@dataclass(frozen=True)
class Source:
    """An opened file: `read(i)` gives slice i of `count`, raw or ready."""

    count: int
    read: Callable[[int], RawSlice | Scan]
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # each slice's own file, for a DICOM series
    maps: "StoredArray | None" = None  # coil maps kept beside the data
    stored: "tuple[tuple[int, ...], Layout] | None" = None  # a bare array's shape and axes


def image_scan(image: np.ndarray, fov: tuple[float, float] | None = None) -> Scan:
    """A scan from an image alone."""
    return Scan(image, fov=fov, notes=() if np.iscomplexobj(image) else (MAGNITUDE_NOTE,))


def field_of_view(rows_mm: float, columns_mm: float) -> tuple[float, float] | None:
    """A header's field of view in metres, or None if it gives no usable one."""
    usable = 0 < rows_mm < np.inf and 0 < columns_mm < np.inf
    return (float(rows_mm) / 1000, float(columns_mm) / 1000) if usable else None


def unused_flags(options: LoadOptions, *used: str) -> tuple[str, ...]:
    """A note on the bare-array flags that this file has no use for; other inputs may need them."""
    names = ("variable", "coil_axis", "slice_axis", "readout_axis", "domain", "centring", "frame")
    given = [name for name in names if name not in used and getattr(options, name) is not None]
    flags = ", ".join("--" + name.replace("_", "-") for name in given)
    return (f"This file states its own layout, so {flags} had no effect.",) if given else ()


def check_complete(claimed: int, present: int) -> None:
    """Refuse a header that claims more bytes than there are."""
    if claimed > present:
        raise InputError(
            f"The header claims {claimed:,} bytes but only {max(present, 0):,} are there. "
            "The file is truncated or damaged; copy or export it again."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in every refusal, and turn a parser's failure into one."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: No permission to read it. Change its permissions.") from error
    except MemoryError as error:
        raise InputError(
            f"{path}: Reading it ran out of memory. Take fewer slices, or save a part of it."
        ) from error
    except Exception as error:
        # Parsers raise all kinds on damaged files. Their text is left out: it can quote a header.
        raise InputError(
            f"{path}: Cannot be read ({type(error).__name__}). It is truncated, damaged or of "
            "another format; copy or export it again."
        ) from error
