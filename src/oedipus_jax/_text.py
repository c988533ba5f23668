"""Keeping the user's text as text, in a terminal, a picture or a spreadsheet."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """The text with control characters and undecodable bytes written as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def formula_safe(text: str) -> str:
    """A cell that no spreadsheet will run."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def text_table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Aligned columns: the first and the last to the left, those between them to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]
        ).rstrip()
        for row in cells
    ]
