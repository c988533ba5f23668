import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def shared_data():
    """The folder that holds `data/` and `problems/`."""
    folder = os.environ.get("OEDIPUS_DATA")
    if not folder or not (Path(folder) / "problems").is_dir():
        pytest.skip("set OEDIPUS_DATA to the folder of public scans and reference problems")
    return Path(folder)
