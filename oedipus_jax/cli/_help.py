"""Help that fits a screen: everyday flags and examples first, and the rest on request."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand

HELP_ALL = "--help-all"


class ShortHelp(TyperCommand):
    """A command whose --help leaves out the flags that belong to a panel."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[HELP_ALL] = HELP_ALL in args[: args.index("--") if "--" in args else None]
        return super().parse_args(ctx, ["--help"] if ctx.meta[HELP_ALL] else args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str | None, list[tuple[str, str]]] = defaultdict(list)
        for parameter in self.params:
            panel, text = (getattr(parameter, name, None) for name in ("rich_help_panel", "help"))
            flags = "/".join([*parameter.opts, *parameter.secondary_opts])
            spelling = [flags if flags.startswith("-") else None, parameter.metavar]
            panels[panel].append((" ".join(filter(None, spelling)), text or ""))
        panels["Help"] = [("-h/--help", "The everyday flags."), (HELP_ALL, "All the flags.")]
        self.format_usage(ctx, formatter)
        purpose, _, examples = (self.help or "").partition("\n\n")
        formatter.write_paragraph()
        formatter.write_text(purpose)
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_dl(panels.pop(None), col_max=21)
        if examples:
            formatter.write(f"\n{examples}\n")
        if not ctx.meta.get(HELP_ALL):
            formatter.write(f"\n{HELP_ALL} lists the other flags.\n")
            return
        for panel, rows in panels.items():
            with formatter.section(panel):
                formatter.write_dl(rows, col_max=21)
