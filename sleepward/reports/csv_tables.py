"""Nights, rhythms and alerts as CSV, for `report` and for the live export."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, TextIO

from stream_scoring.daily.alerts import ReportedAlert
from stream_scoring.daily.records import Night, Rhythm, Usual

_NIGHT_COLUMNS = (
    *(field.name for field in fields(Night) if field.name != "usual"),
    *(f"usual_{field.name}" for field in fields(Usual)),
)
COLUMNS = {
    # Columns that were added later come last, so that the others keep their places.
    "nights": tuple(sorted(_NIGHT_COLUMNS, key=lambda name: "daily" in name or "main" in name)),
    "rhythms": tuple(field.name for field in fields(Rhythm)),
    "alerts": tuple(field.name for field in fields(ReportedAlert)),
}

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # and their full-width forms


def write_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]], out: TextIO) -> None:
    """Write rows as `as_json` gives them, with any further keys, under `columns`.

    A nested object's keys take its name as a prefix, a list becomes its length, and true and false
    become 1 and 0. Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(inert, columns))
    for row in rows:
        flat = dict(row)
        for name, value in row.items():
            if isinstance(value, Mapping):
                flat |= {f"{name}_{key}": inner for key, inner in value.items()}
        writer.writerow(_cell(flat.get(column)) for column in columns)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, list | tuple):
        return len(value)
    return inert(value) if isinstance(value, str) else value


def inert(text: str) -> str:
    """Escape text so that no spreadsheet runs it as a formula. Use it on all free text."""
    # Where the list separator is a semicolon or a tab, a spreadsheet starts a new cell there too.
    pieces = re.split(r"(?<=;)", re.sub(r"[\t\r\n]", " ", text))
    return "".join(
        f"'{piece}" if piece.lstrip(' "').startswith(_FORMULA_STARTS) else piece for piece in pieces
    )
