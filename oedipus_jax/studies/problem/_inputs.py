"""From whatever files the user has to scans, and to the settings that those scans imply."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from oedipus_jax._errors import InputError
from oedipus_jax.data import LoadOptions, Scan, load_noncartesian, load_scans
from oedipus_jax.data.read import NonCartesianError
from oedipus_jax.studies.problem._gridding import GriddedScan, grid_scan
from oedipus_jax.studies.problem._settings import Settings, make_settings

Input = Scan | str | os.PathLike[str]
Inputs = Input | Iterable[Input]


def open_inputs(
    paths: Inputs,
    load_options: LoadOptions | None = None,
    settings: Settings | None = None,
    *,
    allow_undersampled: bool = False,
) -> tuple[list[Scan], Settings]:
    """Read Cartesian and non-Cartesian files alike. A `Scan` passes through.

    The shots of the first measured non-Cartesian scan become `settings.trajectory`, unless that
    is set already.
    """
    scans = open_scans(paths, load_options, allow_undersampled=allow_undersampled)
    settings = settings or make_settings()
    shots = next((scan.trajectory for scan in scans if isinstance(scan, GriddedScan)), None)
    if shots is not None and settings.trajectory is None:
        settings = make_settings(settings, trajectory=shots)
    return scans, settings


def check_one_size(scans: Sequence[Scan]) -> None:
    """Refuse scans that differ in size."""
    if other := next((scan for scan in scans if scan.shape != scans[0].shape), None):
        sizes = (f"{scan.name} is {scan.shape[0]}x{scan.shape[1]}" for scan in (scans[0], other))
        raise InputError(f"{' but '.join(sizes)}. Crop the scans to one size with `matrix`.")


def open_scans(
    paths: Inputs,
    options: LoadOptions | None = None,
    *,
    allow_undersampled: bool = False,
) -> list[Scan]:
    """The scans of `open_inputs`."""
    options = options or LoadOptions()
    scans: list[Scan] = []
    for source in _sources(paths):
        if isinstance(source, Scan):
            scans.append(source)
            continue
        try:
            scans += load_scans(source, options, allow_undersampled=allow_undersampled)
        except NonCartesianError as error:
            if Path(source).is_dir():
                raise InputError(
                    f"{source} holds a non-Cartesian scan. Name its files one by one."
                ) from error
            scans.append(grid_scan(load_noncartesian(os.fspath(source)), options))
    if not scans:
        raise InputError("No input was given. Name a file or a folder.")
    for scan in scans:
        if scan.undersampled and not allow_undersampled:
            raise InputError(
                f"{scan.name} is undersampled: {scan.sampled_fraction:.1%} of k-space was "
                "acquired. Give a fully sampled scan, or crop to its dense centre with `matrix`; "
                "`oedipus recon` can reconstruct this one."
            )
    return scans


def _sources(given: Inputs) -> list[Input]:
    several = isinstance(given, Iterable) and not (
        isinstance(given, str) or hasattr(given, "shape")
    )
    sources: list[Any] = list(given) if several else [given]  # type: ignore[arg-type]
    for source in sources:
        if not isinstance(source, Scan | str | os.PathLike):
            raise InputError(
                f"A scan is given as {type(source).__name__}. Give a path, or Scan(image, maps)."
            )
    return list(dict.fromkeys(sources))
