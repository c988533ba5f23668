"""Cropping and compressing a slice while it is read, where all of it would not fit in memory."""

import numpy as np

from oedipus_jax.data._grid import crop_centre
from oedipus_jax.data._options import LoadOptions, check_size, values_at_once
from oedipus_jax.data._raw import LargeSlice, RawSlice
from oedipus_jax.data._scan import checked_complex
from oedipus_jax.data.prepare._compress import DEFAULT_COILS, compression_matrix
from oedipus_jax.data.prepare._resize import resize_note

_JUDGED = 64  # the side of the centre that the channels' covariance is taken from


def read_whole(large: LargeSlice, options: LoadOptions) -> RawSlice:
    """The slice as it is."""
    check_size(large.shape, options)
    return RawSlice(np.concatenate(list(large.parts())), notes=large.notes)


def shrink(large: LargeSlice, options: LoadOptions) -> RawSlice:
    """The slice cropped to `matrix`, and compressed too if it is large even then."""
    coils, *grid = large.shape
    rows, columns = map(min, grid, options.matrix or grid)
    notes = [*large.notes]
    if [rows, columns] != grid:
        notes.append(resize_note(tuple(grid), (rows, columns)))

    def cropped(shape: tuple[int, int]) -> np.ndarray:
        return np.concatenate([crop_centre(part, shape).copy() for part in large.parts()])

    wanted = options.coils or DEFAULT_COILS
    if coils <= wanted or coils * rows * columns <= values_at_once(options):
        check_size((coils, rows, columns), options)
        return RawSlice(cropped((rows, columns)), notes=tuple(notes))
    check_size((wanted, rows, columns), options)
    centre = checked_complex(cropped((min(rows, _JUDGED), min(columns, _JUDGED))), "the data")
    matrix, note = compression_matrix(centre, wanted)
    kspace, weights = np.zeros((len(matrix), rows, columns), np.complex64), matrix.astype("c8")
    for part in large.parts():
        for virtual, row in zip(kspace, weights, strict=True):
            virtual += np.tensordot(row[: len(part)], crop_centre(part, (rows, columns)), 1)
        weights = weights[:, len(part) :]
    return RawSlice(kspace, notes=(*notes, note))
