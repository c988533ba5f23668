"""Programs written against commit 36819d2 keep working: things may be added, never changed."""

import json
from pathlib import Path

import pytest
from release import surface

RELEASED = json.loads((Path(__file__).with_name("v1") / "surface.json").read_text())


def accepts_the_same_calls(old, new):
    def by_position(parameters):
        return [each for each in parameters if each[1].startswith("POSITIONAL")]

    now = {name: (kind, default) for name, kind, default in new}
    kept = all(
        name in now and now[name][0] == kind and default in (now[name][1], "required")
        for name, kind, default in old
    )
    order = [name for name, *_ in by_position(old)]
    added = [each for each in new if each[0] not in {name for name, *_ in old}]
    return (
        kept
        and [name for name, *_ in by_position(new)][: len(order)] == order
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, True),
        (lambda a, c=2, b=1: 0, False),
        (lambda a, b=2: 0, False),
        (lambda a, *, b=1: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda x, b=1: 0, False),
    ],
)
def test_the_comparison_notices_a_break(changed, compatible):
    old = surface.parameters(lambda a, b=1: 0)
    assert accepts_the_same_calls(old, surface.parameters(changed)) == compatible


def test_names_and_signatures():
    now = surface.names()
    assert [name for name in RELEASED["names"] if name not in now] == []
    signatures = {name: old for name, old in RELEASED["names"].items() if old is not None}
    assert [n for n, old in signatures.items() if not accepts_the_same_calls(old, now[n])] == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    assert set(RELEASED["flags"][command]) <= set(surface.flags(command, "--help-all"))


def test_defaults_and_config_keys():
    for part, now in surface.defaults().items():
        assert RELEASED["defaults"][part].items() <= now.items()
    assert set(RELEASED["config_keys"]) <= set(surface.config_keys())
