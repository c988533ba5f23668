"""The names of the files in a design's folder."""

from collections.abc import Sequence
from pathlib import Path

RECORD_FILE, CANDIDATES_FILE = "design.json", "candidates.cfl"


def mask_name(acceleration: float) -> str:
    """`mask_R4.npy` for R=4, and `mask_R2.5.npy` for R=2.5."""
    return f"mask_R{acceleration:.12g}.npy"


def noise_name(mask: str) -> str:
    """`noise_R4.npy` for `mask_R4.npy`."""
    return "noise" + mask.removeprefix("mask")


def trajectory_name(mask: str, suffix: str) -> str:
    """`trajectory_R4.csv` for `mask_R4.npy` and `.csv`."""
    return "trajectory" + mask.removeprefix("mask").removesuffix(".npy") + suffix


def design_paths(folder: Path, accelerations: Sequence[float], shots: bool) -> list[Path]:
    """The files that `Design.save` writes."""
    masks = [mask_name(acceleration) for acceleration in accelerations]
    names = [*masks, RECORD_FILE, *map(noise_name, masks)]
    if shots:
        names += [CANDIDATES_FILE, CANDIDATES_FILE.replace(".cfl", ".hdr")]
        names += [trajectory_name(m, suffix) for m in masks for suffix in (".csv", ".cfl", ".hdr")]
    return [folder / name for name in names]
