"""Finds the table in delimited text."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from typing import NamedTuple, TypeVar

from ingest.files.limits import MAX_COLUMNS, check_rows
from ingest.files.text import lines_of
from stream_scoring.errors import InputError

T = TypeVar("T")
Names = Mapping[str, Collection[str]]

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 200
# Words for "no value" in spreadsheets, statistics packages and Windows' languages.
BLANKS = frozenset(
    (
        *("", "-", "--", "\u2013", "\u2014", ".", "?", "\\n", "nan", "-nan", "null", "none", "nil"),
        *("na", "n/a", "n.a.", "#n/a", "<na>", "missing", "#nv", "#n/b", "#n/d", "n/d", "nd"),
        *("kz", "k.a.", "n. def.", "n.def.", "n.v.t.", "nvt", "neun", "non numérique"),
    )
)
_SPREADSHEET_ERROR = re.compile(r"#[\w/]+[!?]")
_NAME = re.compile(r"^\D{2,}$")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


class UnknownFormatError(InputError):
    """The content is not a recording at all, as opposed to a recording with a fault."""


class Header(NamedTuple):
    line: int  # the last line before the rows
    delimiter: str
    cells: list[str]  # empty for a table without headings
    places: dict[str, int]


@dataclass(frozen=True)
class Table:
    """The cells of the wanted columns, and the line that each row stands on."""

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str = ","

    def parse(self, name: str, convert: Callable[[str], T]) -> list[T]:
        """Convert a column. A ValueError becomes a message that names the line and the value."""
        values: list[T] = []
        try:
            for cell in self.columns[name]:
                values.append(convert(cell))
        except ValueError as error:
            raise self.fault(name, len(values), error) from None
        return values

    def keep(self, rows: Sequence[bool]) -> None:
        """Remove the rows for which `rows` is false."""
        self.lines[:] = compress(self.lines, rows)
        for cells in self.columns.values():
            cells[:] = compress(cells, rows)

    def fault(self, name: str, row: int, cause: object) -> InputError:
        cell = self.columns[name][row]
        shown = f" {cell[:40]!r}" if _may_be_shown(cell) and re.search(r"\d|^$", cell) else ""
        place = f"line {self.lines[row]}: " if self.lines else ""
        return InputError(f"{place}{name}{shown} {cause}")


def is_printable(cell: str) -> bool:
    """Whether a message may hold the whole cell as it is."""
    return len(cell) <= 40 and cell.isprintable() and _may_be_shown(cell) and not _NAME.search(cell)


def _may_be_shown(cell: str) -> bool:
    """A word may be someone's name, as where two exports were joined into one file."""
    return not re.search(r"[^\W\d_]{4}", cell)


def has_headings(text: str, *headings: str) -> bool:
    names = {heading: (heading,) for heading in headings}
    return bool(find_header(text, names, lambda places: len(places) == len(names)))


def find_header(
    text: str,
    names: Names,
    is_enough: Callable[[dict[str, int]], bool],
    within_lines: int = MAX_TITLE_LINES,
) -> Header | None:
    """The first line whose headings are enough. `names` gives each column's, best first."""
    keys = {name: [heading_key(heading) for heading in names[name]] for name in names}
    spaced = None  # a last resort, as a title may well hold the words "time" and "activity"
    for number, line in enumerate(islice(lines_of(text), within_lines), start=1):
        used = sorted((mark for mark in DELIMITERS if mark in line), key=line.count, reverse=True)
        for delimiter in used or "; ":
            cells = split(line, delimiter)
            places = _places(cells, keys)
            if not is_enough(places):
                continue
            if delimiter != " ":
                return Header(number, delimiter, cells, places)
            if 2 * len(places) >= len(cells) and len(places) > 1:
                spaced = Header(number, delimiter, cells, places)
    return spaced


def split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def heading_key(heading: str) -> str:
    """A heading without its case, punctuation and accented letters, which code pages garble."""
    lower = unicodedata.normalize("NFC", heading).lower()
    return re.sub(r"[^a-z0-9]+", "", lower) or lower.strip()


def _places(cells: list[str], keys: Mapping[str, list[str]]) -> dict[str, int]:
    found: dict[str, int] = {}
    for without_unit in (False, True):
        for place, cell in enumerate(cells[:MAX_COLUMNS]):
            found.setdefault(heading_key(_BRACKETS.sub("", cell) if without_unit else cell), place)
    best = {name: next((key for key in keys[name] if key in found), None) for name in keys}
    return {name: found[key] for name, key in best.items() if key}


def read_table(text: str, header: Header, lines_before: int = 0) -> Table:
    """`lines_before` counts the file's lines above `text`, where that is only a part."""
    table = Table({name: [] for name in header.places}, [], header.delimiter)
    wanted = [(table.columns[name], place) for name, place in header.places.items()]
    width = len(header.cells)
    while width and not header.cells[width - 1].strip():
        width -= 1
    previous_size = size = width
    for line, row in _rows(text, header, lines_before):
        previous_size, size = size, len(row)
        width = width or size
        if size > width and "".join(row[max(width, len(header.cells)) :]).strip():
            raise InputError(f"line {line} has more cells than the table has columns")
        table.lines.append(line)
        for cells, place in wanted:
            cells.append(row[place].strip() if place < size else "")
    if not table.lines:
        if lines_before:
            return table
        raise InputError("has a header but no rows")
    check_rows(len(table.lines))
    is_unfinished = size < min(width, previous_size) and not text.endswith(("\n", "\r"))
    if is_unfinished and row[0].strip()[:1].isdigit():
        raise InputError(f"is cut short in line {table.lines[-1]}")
    return table


def _rows(text: str, header: Header, lines_before: int) -> Iterator[tuple[int, list[str]]]:
    # The reader is strict, and so would refuse spaces after a closing quote.
    padding = re.compile(f'" +(?={re.escape(header.delimiter)}|$)')
    lines = (
        padding.sub('"', line) if '" ' in line and header.delimiter != " " else line
        for line in islice(lines_of(text), header.line, None)
    )
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = first = lines_before + header.line
    try:
        for row in reader:
            line = first + reader.line_num
            is_blank = not "".join(row).strip()
            if not (is_blank or row == header.cells or _is_comment(row[0])):
                yield line, row
    except csv.Error:
        raise InputError(f"line {line + 1} is cut short, or has a stray quotation mark") from None


def _is_comment(first_cell: str) -> bool:
    if not first_cell.startswith("#"):
        return False
    return first_cell.lower() not in BLANKS and not _SPREADSHEET_ERROR.fullmatch(first_cell)
