"""Writing BART's pair of files."""

from pathlib import Path

import numpy as np

from oedipus_jax._files import atomic_path, write_text
from oedipus_jax.data.read import BART_AXES, cfl_pair


def write_cfl(path: Path, array: np.ndarray, sections: dict[str, str] | None = None) -> None:
    """Write the pair, the header last. BART skips `sections` that it does not know."""
    data, header = cfl_pair(path)
    sizes = " ".join(map(str, (*array.shape, *[1] * (BART_AXES - array.ndim))))
    with atomic_path(data) as temporary:
        temporary.write_bytes(array.astype("<c8").tobytes(order="F"))
    entries = {"Dimensions": sizes, **(sections or {})}
    write_text(header, "".join(f"# {key}\n{value}\n" for key, value in entries.items()))
