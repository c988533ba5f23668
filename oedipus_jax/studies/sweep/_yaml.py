"""YAML as people save it, read into plain values with the line of every key."""

import re
from pathlib import Path
from typing import Any

import yaml

from oedipus_jax._errors import InputError
from oedipus_jax._text import text_encoding

Place = tuple[str | int, ...]
_TAG = "tag:yaml.org,2002:"
_MAX_BYTES, _MAX_VALUES, _MAX_DEPTH = 2**20, 50_000, 20
_TOO_DEEP = f"values are nested over {_MAX_DEPTH} levels deep"
# YAML 1.2's scalars. PyYAML's own (1.1) take 1e-3 as text, 010 as 8 and the slices 1:3 as 63.
_SCALARS = {
    "null": (r"~|null|Null|NULL|", lambda text: None),
    "bool": (r"true|True|TRUE|false|False|FALSE", lambda text: text.lower() == "true"),
    "int": (r"[-+]?[0-9]+", int),
    "float": (r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", float),
    "str": (r"(?s:.*)", str),
}


class _Composer(yaml.SafeLoader):
    """Used only to compose nodes, so no tag can construct an object."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0]:
            return _TAG + next(n for n, (form, _) in _SCALARS.items() if re.fullmatch(form, value))
        return super().resolve(kind, value, implicit)


def read_yaml(path: Path) -> tuple[Any, dict[Place, int]]:
    """The content of a file, and the line of each place in it."""
    if not path.is_file():
        raise InputError(f"There is no config file {path}. Check the path.")
    try:
        with path.open("rb") as stream:
            data = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file.") from error
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, too large for a config. Give a YAML file.")
    try:
        text = data.decode(text_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not Unicode. Save it as UTF-8.") from None
    return parse_yaml(text, str(path))


def parse_yaml(text: str, source: str) -> tuple[Any, dict[Place, int]]:
    """The value of a text, and the line of each place in it. Errors start with `source`."""
    lines: dict[Place, int] = {}
    try:
        node = yaml.compose(text.rstrip("\x1a"), _Composer)
        return (None if node is None else _plain(node, (), lines)), lines
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        reason = ", ".join(filter(None, (error.context, error.problem)))
        if "${" in "".join(text.splitlines()[line : line + 1]):
            reason += ". Inside braces or brackets, put a path with ${...} in quotes"
        elif "\xa0" in text:
            reason += ". The file has non-breaking spaces: replace them with plain ones"
        elif "'\\t'" in reason:
            reason += ". Use spaces, not tabs"
        raise InputError(f"{source}, line {line + 1}: {reason}.") from None
    except RecursionError:
        raise InputError(f"{source}: {_TOO_DEEP}. Flatten them.") from None
    except (yaml.YAMLError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{source} cannot be read as YAML: {reason}.") from None


def _fault(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def _plain(node: yaml.Node, place: Place, lines: dict[Place, int]) -> Any:
    lines.setdefault(place, node.start_mark.line + 1)
    if len(lines) > _MAX_VALUES:
        raise _fault(node, "the values or aliases here expand too far. Give fewer")
    if len(place) > _MAX_DEPTH:
        raise _fault(node, f"{_TOO_DEEP}, or aliases expand too far. Flatten them")
    kind = node.tag.removeprefix(_TAG)
    if isinstance(node, yaml.ScalarNode) and kind in _SCALARS:
        return _SCALARS[kind][1](node.value)
    if isinstance(node, yaml.SequenceNode) and kind == "seq":
        return [_plain(item, (*place, i), lines) for i, item in enumerate(node.value)]
    if not (isinstance(node, yaml.MappingNode) and kind == "map"):
        raise _fault(node, f"the tag {kind} is not supported. Remove it")
    own: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _fault(key, "a key must be a name")
        inner = (*place, key.value)
        if key.value in own:
            raise _fault(key, f"{key.value!r} was already given on line {lines[inner]}. Keep one")
        lines[inner] = key.start_mark.line + 1
        own[key.value] = _plain(value, inner, lines)
    merged = own.pop("<<", [])
    for parent in merged if isinstance(merged, list) else [merged]:
        if not isinstance(parent, dict):
            raise _fault(node, "<< takes a mapping, or a list of them")
        own = parent | own
    return own
