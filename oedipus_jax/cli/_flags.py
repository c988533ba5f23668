"""Flags made from the definitions of `Settings` and `LoadOptions`, so that they cannot drift."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, get_args, get_origin

import typer

if TYPE_CHECKING:
    from oedipus_jax.data import LoadOptions

Command = TypeVar("Command", bound=Callable[..., None])

Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT", help="Scan files or folders.", readable=False)
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]

# A setting that is not listed here appears under "Other settings".
_PANELS = {
    "The pattern": "mode calib exclude elliptical period trajectory",
    "The criterion": "criterion optimality roi noise_std tempering",
    "Several exemplars and coils": "ensemble cross_maps single_channel",
    "The oracle's support": "sparsity support_size support_error transform levels",
    "The search": "method start refine precision seed memory_gb",
    "Physics": "grid voxel field_map readout_time",
}
_METAVARS = {tuple: "ROWSxCOLUMNS", int: "N", float: "X", Path: "FILE", str: "TEXT"}


def takes_flags(settings: Sequence[str] | None = None) -> Callable[[Command], Command]:
    """Mark a command whose `**flags` are the load options and these settings, by default all."""

    def mark(command: Command) -> Command:
        vars(command)["settings"] = settings
        return command

    return mark


def with_generated_flags(command: Command, generate: bool) -> Command:
    """Put flags in place of `**flags`. That takes imports, so only the chosen command gets them."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    if generate and "settings" in vars(command):
        parameters += [*_setting_flags(vars(command)["settings"]), *_load_flags()]
    vars(command)["__signature__"] = signature.replace(parameters=parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def split_flags(flags: Mapping[str, Any]) -> tuple["LoadOptions", dict[str, Any]]:
    """The load options, and the settings that were given."""
    from oedipus_jax.data import LoadOptions

    given = {name: value for name, value in flags.items() if value is not None}
    loading = {
        f.name: given.pop(f.name) for f in dataclasses.fields(LoadOptions) if f.name in given
    }
    return LoadOptions(**loading), given


def parse_size(text: str) -> tuple[int, int]:
    """(96, 80) from 96x80."""
    if not (match := re.fullmatch(r"([0-9]{1,9})[xX×,]([0-9]{1,9})", text.strip())):
        raise typer.BadParameter(
            f"Cannot read the size {text!r}. Write rows and columns as in 96x80."
        )
    return int(match[1]), int(match[2])


def _setting_flags(names: Sequence[str] | None) -> Iterator[inspect.Parameter]:
    from oedipus_jax.studies.problem._settings import Settings

    panels = {name: panel for panel, listed in _PANELS.items() for name in listed.split()}
    for name in dict.fromkeys([*panels, *Settings.model_fields]):
        if name in Settings.model_fields and (names is None or name in names):
            field = Settings.model_fields[name]
            # Other commands take their defaults from a mask's design.
            default = field.default if names is None else None
            panel = panels.get(name, "Other settings")
            yield _flag(name, field.annotation, field.description or "", default, panel)


def _load_flags() -> Iterator[inspect.Parameter]:
    from oedipus_jax.data import LoadOptions

    for field in dataclasses.fields(LoadOptions):
        yield _flag(field.name, field.type, field.metadata["help"], field.default, "Reading scans")


def _flag(name: str, annotation: Any, text: str, default: Any, panel: str) -> inspect.Parameter:
    """An option that is None unless given. Its owner, not the parser, judges the value."""
    kinds = list(_alternatives(annotation))
    words = [_METAVARS.get(kind, kind) for kind in kinds if kind is not bool]
    metavar = "|".join(word for word in words if isinstance(word, str))
    if len(metavar) > 22:  # Wider than this, it squeezes the help of its whole panel.
        text, metavar = f"{text} One of {metavar.replace('|', ', ')}.", "NAME"
    option = typer.Option(
        "--" + name.replace("_", "-"),
        help=text if default is None or default is False else f"{text} Default: {default}.",
        metavar=metavar or None,
        parser=parse_size if kinds == [tuple] else None,
        rich_help_panel=panel,
        show_default=False,
    )
    kind: Any = kinds[0] if kinds in ([bool], [int], [float]) else str
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _alternatives(annotation: Any) -> Iterator[Any]:
    """The types and the literal words that an annotation allows."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from arguments
    elif origin is tuple:
        yield tuple
    elif origin is None:
        yield from [] if annotation is type(None) else [annotation]
    else:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _alternatives(argument)
