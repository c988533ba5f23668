"""fastMRI HDF5: `kspace` is (slice, [coil,] readout, phase)."""

import h5py
import numpy as np

from oedipus_jax._errors import InputError
from oedipus_jax.data._grid import find_acquired
from oedipus_jax.data._options import LoadOptions
from oedipus_jax.data._raw import RawSlice
from oedipus_jax.data._scan import checked_channels
from oedipus_jax.data.read._ismrmrd import read_encoding
from oedipus_jax.data.read._readouts import oversampling_note, remove_oversampling
from oedipus_jax.data.read._source import Source, field_of_view, unused_flags
from oedipus_jax.data.read.files import hdf5_arrays

_COMPANIONS = ("ismrmrd_header", "reconstruction_rss", "reconstruction_esc")


def is_fastmri(file: h5py.File) -> bool:
    """Whether the keys are fastMRI's. A lone `kspace` is a bare array."""
    rank = getattr(file.get("kspace"), "ndim", 0)
    # Any file can have a `mask`, and three axes would then more likely be coils than slices.
    masked = rank == 4 and "mask" in file and "maps" not in file
    return masked or (rank in (3, 4) and any(key in file for key in _COMPANIONS))


def fastmri_source(file: h5py.File, options: LoadOptions) -> Source:
    """The slices, read one at a time."""
    arrays = hdf5_arrays(file)
    stored = arrays["kspace"]
    rows, columns = stored.shape[-2:]
    kept, fov, measured = 1.0, None, np.ones(columns, bool)
    if "ismrmrd_header" in file:
        encoding = read_encoding(file["ismrmrd_header"])
        grid = encoding.grid()
        if grid.size[0] == rows:  # otherwise the readout has been cropped since
            kept = grid.kept
            fov = field_of_view(grid.fov[0] * kept, grid.fov[1])
        centre, last = encoding.limit(1, "center"), encoding.limit(1, "maximum")
        if grid.size[1] == columns and centre and last:
            line = np.arange(columns) - (columns // 2 - centre)
            measured = (line >= 0) & (line <= last)
    if "mask" in arrays:
        mask = np.squeeze(arrays["mask"].read(options)) != 0
        if mask.shape not in ((columns,), (rows, columns)):
            raise InputError(f"Its 'mask' of shape {mask.shape} does not fit 'kspace'. Repair it.")
        measured = measured & mask

    def read(index: int) -> RawSlice:
        kspace = checked_channels(stored.read(options, {0: index})[0], "'kspace'", np.complex64)
        acquired = find_acquired(kspace) & measured
        kspace, acquired = remove_oversampling(kspace * acquired, acquired, kept)
        return RawSlice(kspace, acquired=acquired, fov=fov)

    return Source(stored.shape[0], read, oversampling_note(rows, kept) + unused_flags(options))
