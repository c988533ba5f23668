"""Files as containers: their format, their arrays or rows, and their damage."""

from oedipus_jax.data.read.files._cfl import BART_AXES, cfl_pair, header_numbers, read_cfl
from oedipus_jax.data.read.files._containers import (
    CONTAINERS,
    Index,
    StoredArray,
    check_stored,
    hdf5_arrays,
    in_memory,
    open_arrays,
    open_hdf5,
)
from oedipus_jax.data.read.files._damage import check_complete, reading
from oedipus_jax.data.read.files._formats import detect_format, locate
from oedipus_jax.data.read.files._table import (
    TABLE_VERSION,
    Row,
    read_columns,
    read_rows,
    to_number,
)

__all__ = [
    "BART_AXES",
    "CONTAINERS",
    "TABLE_VERSION",
    "Index",
    "Row",
    "StoredArray",
    "cfl_pair",
    "check_complete",
    "check_stored",
    "detect_format",
    "hdf5_arrays",
    "header_numbers",
    "in_memory",
    "locate",
    "open_arrays",
    "open_hdf5",
    "read_cfl",
    "read_columns",
    "read_rows",
    "reading",
    "to_number",
]
