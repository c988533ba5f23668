import pytest

from oedipus_jax.cli import main
from oedipus_jax.data import demo_scan, save_scan


@pytest.fixture(scope="module", autouse=True)
def no_compilation_cache():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OEDIPUS_CACHE", "off")
        yield


@pytest.fixture(scope="session")
def scans(tmp_path_factory):
    """A training and a test file, of the one shape that these tests compile for."""
    folder = tmp_path_factory.mktemp("scans")
    paths = folder / "train.npz", folder / "test.npz"
    for seed, path in enumerate(paths):
        save_scan(demo_scan((24, 20), 2, seed), path)
    return paths


@pytest.fixture
def oedipus(capsys, tmp_path, monkeypatch):
    """Run a command in a temporary folder, check its status, and return all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments, status=0):
        actual = main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert actual == status, printed
        return printed

    return run
