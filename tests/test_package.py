import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import oedipus_jax

PACKAGE = Path(oedipus_jax.__file__).parent
MAY_IMPORT = {
    "operators": set(),
    "bounds": {"operators"},
    "search": {"operators", "bounds"},
    "recon": {"operators"},
    "data": {"operators"},
    "cli": {"data", "studies"},
    "studies": {"operators", "bounds", "search", "recon", "data"},
}
PUBLIC = ["", ".operators", ".bounds", ".search", ".search.baselines", ".recon", ".data"]


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    imported = {
        node.module.split(".")[1]
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("oedipus_jax.")
    }
    files = {"_files", "_text"} if layer in ("data", "studies", "cli") else set()
    assert imported <= MAY_IMPORT[layer] | {layer, "_errors"} | files


@pytest.mark.parametrize("subpackage", PUBLIC)
def test_every_public_name_exists_and_is_in_the_manual(subpackage):
    module = importlib.import_module("oedipus_jax" + subpackage)
    manual = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    assert all(hasattr(module, name) for name in module.__all__)
    assert [name for name in module.__all__ if f"`{name}" not in manual] == []


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); from oedipus_jax import *; "
        "assert {name: jax.config.values[name] for name in before} == before"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
