import os
from pathlib import Path

import jax
import pytest

os.environ["OEDIPUS_CACHE"] = "off"  # Tests must leave the user's compilation cache alone.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="compile as users do, with XLA's optimisations on"
    )


def pytest_configure(config):
    # Test problems are tiny, so compiling them costs far more than running them.
    quick = not config.getoption("--optimised")
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quick))  # Subprocesses must round alike.


@pytest.fixture(scope="session")
def shared_data():
    """The folder that holds `data/` and `problems/`."""
    folder = os.environ.get("OEDIPUS_DATA")
    if not folder or not (Path(folder) / "problems").is_dir():
        pytest.skip("set OEDIPUS_DATA to the folder of public scans and reference problems")
    return Path(folder)
