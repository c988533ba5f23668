"""Writing a trajectory for other programs."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from oedipus_jax._errors import InputError
from oedipus_jax._files import atomic_path, check_writable
from oedipus_jax.data._grid import as_shape
from oedipus_jax.data.read import SHAPE_SECTION, TRAJECTORY_HEADINGS, cfl_pair, checked_trajectory
from oedipus_jax.data.write._cfl import write_cfl
from oedipus_jax.data.write._table import write_table


def export_trajectory(
    trajectory: ArrayLike,
    path: str | Path,
    image_shape: tuple[int, int],
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write the k-space positions of spokes, spirals or other shots.

    Args:
        trajectory: (2, readout, shot) in cycles per pixel, component 0 along the image's rows.
        path: the file: .cfl (in BART's units and axes), .csv or .npy.
        image_shape: (rows, columns) of the image, which BART's units depend on.
        overwrite: whether to replace an existing file.

    Returns:
        The files written: two for BART, and otherwise one.

    Example:
        >>> import numpy as np
        >>> from oedipus_jax.data import export_trajectory
        >>> spoke = np.linspace([-0.5, 0], [0.5, 0], 16).T[..., None]
        >>> export_trajectory(spoke, "spoke.csv", (16, 16), overwrite=True)[0].name
        'spoke.csv'
    """
    path, positions = Path(path).expanduser(), checked_trajectory(trajectory)
    rows, columns = as_shape(image_shape, "The image shape")
    suffix = path.suffix.lower()
    if suffix not in (".cfl", ".hdr", ".csv", ".npy"):
        raise InputError(f"Cannot export a trajectory to {path.name!r}. Use .cfl, .csv or .npy.")
    files = [path] if suffix in (".csv", ".npy") else cfl_pair(path)
    check_writable(files, overwrite)
    if suffix == ".csv":
        shots = enumerate(positions.T.tolist())
        write_table(
            path, TRAJECTORY_HEADINGS, ((s, n, *k) for s, shot in shots for n, k in enumerate(shot))
        )
    elif suffix == ".npy":
        with atomic_path(path) as temporary, temporary.open("wb") as stream:
            np.save(stream, positions)
    else:
        scaled = np.stack([rows * positions[0], columns * positions[1], 0 * positions[0]])
        write_cfl(path, scaled, {SHAPE_SECTION: f"{rows} {columns}"})
    return files
