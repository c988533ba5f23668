"""The .npz that holds a finished scan, and is taken as it stands."""

import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import find_acquired
from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data._scan import Scan, checked_channels
from oedipus_jax.data.read.files import (
    MAGNITUDE_NOTE,
    Source,
    StoredArray,
    unused_flags,
    without_unused,
)

SCAN_VERSION = 1


def prepared_source(arrays: dict[str, StoredArray], options: LoadOptions) -> Source:
    """`image` is (row, column) or (slice, row, column); the other arrays follow it."""

    def whole(name: str) -> np.ndarray | None:
        return arrays[name].read(options) if name in arrays else None

    version = whole("format_version")
    if version is not None and version.item() != SCAN_VERSION:
        raise InputError(f"Its format_version is {version.item()}. Upgrade oedipus-jax to read it.")
    shape = arrays["image"].shape
    if len(shape) not in (2, 3) or min(shape[-2:]) < 2 or not shape[0]:
        raise InputError(
            f"'image' has shape {shape}. Save (row, column) or (slice, row, column), or have "
            "the axes worked out with `variable=image`."
        )
    if len(shape) == 3 and shape[2] <= 8 and 2 * shape[2] <= min(shape[:2]):
        raise InputError(
            f"'image' has shape {shape}, with coils or slices last. Save (slice, row, column), "
            "or have the axes worked out with `variable=image`."
        )
    count = shape[0] if len(shape) == 3 else 1

    def part(name: str, rank: int, index: int) -> np.ndarray | None:
        """An array of `rank` axes per slice; maps and the mask may be shared by all slices."""
        if name not in arrays:
            return None
        stored = arrays[name]
        one_channel = name == "kspace" and "maps" not in arrays and stored.shape == shape
        if len(shape) == 3 and (len(stored.shape) == rank + 1 or one_channel):
            if stored.shape[0] == count:
                return stored.read(options, {0: index})[0]
        elif name != "kspace" or count == 1:
            return stored.read(options)
        raise InputError(f"'{name}' has shape {stored.shape}. Give one for each of {count} slices.")

    def read(index: int) -> Scan:
        image, maps, kspace = (
            part(*key, index) for key in (("image", 2), ("maps", 3), ("kspace", 3))
        )
        assert image is not None
        acquired = part("acquired", 2, index)
        if acquired is None and kspace is not None:
            acquired = find_acquired(checked_channels(kspace, "'kspace'"))
        noise_std, fov, saved = whole("noise_std"), whole("fov"), whole("notes")
        notes = [] if saved is None or version is None else without_unused(map(str, saved.ravel()))
        if maps is None and kspace is None and not np.iscomplexobj(image):
            notes.append(MAGNITUDE_NOTE)
        level = None if noise_std is None else noise_std.item()
        extent = None if fov is None else tuple(fov.ravel())
        prescan = bool(whole("prescan"))
        return Scan(
            image, maps, kspace, acquired, level, extent, notes=tuple(notes), prescan=prescan
        )

    return Source(count, read, unused_flags(options, domain="image"))
