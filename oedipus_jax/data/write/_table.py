"""Writing tables that survive a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from oedipus_jax._files import write_text
from oedipus_jax.data.read import TABLE_VERSION


def write_table(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write plain CSV. Facts about the whole table are columns too: spreadsheets spoil comments."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*headings, "format_version"])
    writer.writerows([*row, TABLE_VERSION] for row in rows)
    write_text(path, text.getvalue())
