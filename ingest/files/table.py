"""Finds the table in delimited text, and reads its cells."""

import csv
import io
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import TypeVar

from stream_scoring.errors import InputError

T = TypeVar("T")

MAX_TITLE_LINES = 200
BLANKS = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-"))
_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """The cells of the wanted columns, and the line that each row stands on."""

    columns: dict[str, list[str]]
    lines: list[int]

    def parse(self, name: str, convert: Callable[[str], T]) -> list[T]:
        """Convert a column. A ValueError becomes a message that names the line and the value."""
        values: list[T] = []
        cells = self.columns[name]
        try:
            for cell in cells:
                values.append(convert(cell))
        except ValueError as error:
            line, cell = self.lines[len(values)], cells[len(values)]
            raise InputError(f"line {line}: {name} {cell[:40]!r} {error}") from None
        return values


def find_table(text: str, names: Mapping[str, Collection[str]], required: Collection[str]) -> Table:
    """Read the first table whose header has the `required` columns.

    `names` gives each wanted column's accepted headings, best first, in lower case and with
    underscores. Title rows, blank rows, comments and repeats of the header are passed over.
    """
    source = io.StringIO(text, newline=None)
    for number, line in enumerate(islice(source, MAX_TITLE_LINES), start=1):
        for delimiter in ",;\t|":
            header = _split(line, delimiter)
            places = _places(header, names)
            if all(name in places for name in required):
                return _read_rows(source, delimiter, header, places, number)
    if not text.strip():
        raise InputError("is empty")
    raise InputError(f"has no header row with the columns {' and '.join(required)}")


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _places(header: list[str], names: Mapping[str, Collection[str]]) -> dict[str, int]:
    headings = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in header]
    places = {}
    for name, accepted in names.items():
        found = [headings.index(heading) for heading in accepted if heading in headings]
        if found:
            places[name] = found[0]
    return places


def _read_rows(
    source: io.StringIO, delimiter: str, header: list[str], places: dict[str, int], header_line: int
) -> Table:
    table = Table({name: [] for name in places}, [])
    wanted = [(table.columns[name], place) for name, place in places.items()]
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            line = header_line + reader.line_num
            if not "".join(row).strip() or row[0].startswith("#") or row == header:
                continue
            if "".join(row[len(header) :]).strip():
                raise InputError(f"line {line} has more cells than the header")
            table.lines.append(line)
            for cells, place in wanted:
                cells.append(row[place].strip() if place < len(row) else "")
    except csv.Error as error:
        raise InputError(f"line {header_line + reader.line_num}: {error}") from None
    if not table.lines:
        raise InputError("has a header but no rows")
    return table


@lru_cache(maxsize=4096)
def number(cell: str) -> float | None:
    """A non-negative number with a decimal point or comma, or None for a blank."""
    if cell.lower() in BLANKS:
        return None
    if "," in cell and _GROUPED.fullmatch(cell):
        raise ValueError("may have a thousands separator or a decimal comma; save it without")
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None
    if not 0 <= value < math.inf:
        raise ValueError("must be finite and not negative")
    return value


@lru_cache(maxsize=64)
def flag(cell: str) -> bool | None:
    word = cell.lower().removesuffix(".0").removesuffix(",0")
    if word in BLANKS:
        return None
    if word not in _FLAGS:
        raise ValueError("must be 1, 0 or empty")
    return _FLAGS[word]
