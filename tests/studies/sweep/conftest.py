import pytest

# One shape and one coil count throughout, so that the tests share their compilations.
TINY = """\
format_version: 1
matrix: [16, 16]
scans:
  head: {demo: 0}
  moved: {demo: 1}
train: [head]
test: [head, moved]
accelerations: [2, 3]
settings:
  criterion: oracle
  sparsity: 0.15
designs:
  mine: {method: sbs}
baselines: [uniform]
"""


@pytest.fixture(scope="session")
def tiny_text():
    return TINY


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "tiny.yaml"
    path.write_text(TINY)
    return path


@pytest.fixture(scope="session")
def first_run(tiny, tmp_path_factory):
    """The tiny study's folder and result. Copy the folder before running in it again."""
    from oedipus_jax.studies.sweep import run_study

    folder = tmp_path_factory.mktemp("first")
    return folder, run_study(tiny, folder)
