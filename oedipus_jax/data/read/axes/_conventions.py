"""What the names of arrays say: the layouts that public data sets publish, and axes of time."""

import re

from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data.read.axes._layout import Layout
from oedipus_jax.data.read.axes._parts import Parts
from oedipus_jax.data.read.files import StoredArray

_CMRXRECON = re.compile(r"kspace_(single_)?(full|sub\d+)|kus")
_MODL = re.compile(r"(trn|tst)Org")
_SERIES = re.compile(r"series|cine|echo|dyn|frames", re.IGNORECASE)
_ONE_FRAME = re.compile(r"k_?sp|k_?dat|coil|\d", re.IGNORECASE)  # as in 'kspace_echo1'


def published_layout(name: str, parts: Parts, arrays: dict[str, StoredArray]) -> Layout | None:
    """The layout of a data set that this array's name and companions identify."""
    shape = parts.array.shape
    match = _CMRXRECON.fullmatch(name)
    if match and len(shape) >= (3 if match[1] else 4) and min(shape[:2]) > max(shape[2:]):
        coil, slices = (None, 2) if match[1] else (2, 3)
        return Layout(0, 1, coil, slices, frames=tuple(range(slices + 1, len(shape))))
    if _MODL.fullmatch(name) and len(shape) == 3:
        return Layout(1, 2, slices=0)
    if name == "kspace" and len(shape) == 4 and parts.channels_last:  # Calgary-Campinas
        return Layout(1, 2, coil=3, slices=0, wrapped=True)
    if name == "kspace" and len(shape) == 5 and "maps" in arrays:  # SKM-TEA
        fits = arrays["maps"].shape[:4] == (*shape[:3], shape[4])
        return Layout(1, 2, coil=4, slices=0, frames=(3,)) if fits else None
    return None


def published_scan(names: list[str]) -> list[str]:
    """Of MoDL's training and test images, the former; any other names as they are."""
    return ["trnOrg"] if sorted(names) == ["trnOrg", "tstOrg"] else names


def maps_name(name: str) -> str:
    """What the coil maps that belong to an array are called."""
    return name.replace("Org", "Csm") if _MODL.fullmatch(name) else "maps"


def as_series(name: str, layout: Layout, options: LoadOptions) -> Layout:
    """The one extra axis of an array named like a series never holds coils."""
    extra = [axis for axis in (layout.coil, layout.slices, layout.readout) if axis is not None]
    if not _SERIES.search(name) or len(extra) != 1 or layout.readout is not None or layout.frames:
        return layout
    if layout.coil is not None and _ONE_FRAME.search(name):
        return layout
    if options.frame is None:  # so that `slices` and `spread` can take several as exemplars
        return Layout(layout.rows, layout.columns, slices=extra[0])
    return Layout(layout.rows, layout.columns, frames=(extra[0],))
