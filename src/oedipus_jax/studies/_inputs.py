"""From whatever files the user has to scans, and to the settings that those scans imply."""

import os
from collections.abc import Iterable
from pathlib import Path

from oedipus_jax._errors import InputError
from oedipus_jax.data import LoadOptions, Scan, load_noncartesian, load_scans
from oedipus_jax.data._source import NonCartesianError
from oedipus_jax.studies._gridding import GriddedScan, grid_scan
from oedipus_jax.studies._settings import Settings, make_settings

Input = Scan | str | os.PathLike[str]


def open_inputs(
    paths: Input | Iterable[Input],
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


def open_scans(
    paths: Input | Iterable[Input],
    options: LoadOptions | None = None,
    *,
    allow_undersampled: bool = False,
) -> list[Scan]:
    """The scans of `open_inputs`."""
    options = options or LoadOptions()
    scans: list[Scan] = []
    for source in dict.fromkeys([paths] if isinstance(paths, Scan | str | os.PathLike) else paths):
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
                "acquired. Give a fully sampled scan, or crop to its dense centre with --matrix; "
                "`oedipus recon` can reconstruct this one."
            )
    return scans
