"""Every `>>>` example in the package runs, under the JAX settings that a user starts with."""

import doctest
import importlib
from pathlib import Path

import jax
import pytest

import oedipus_jax

PACKAGE = Path(oedipus_jax.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        failed, attempted = doctest.testmod(importlib.import_module(name), verbose=False)
    assert attempted and not failed
