"""Columns of numbers and flags, with NaN where a cell is blank."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from ingest.files.options import DecimalMark
from ingest.files.table import BLANKS, Table
from stream_scoring.epochs import MAX_COUNT
from stream_scoring.operators import Floats

_YES = ("true", "yes", "y", "t", "x", "m", "wahr", "vrai", "waar", "ja", "oui")
_NO = ("false", "no", "n", "f", "falsch", "faux", "onwaar", "nein", "nee", "non")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_SPACED = re.compile(r"\d{1,3}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d+)?")
_GROUPED = {
    ",": re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LONGEST_NUMBER = 64
_MARKS: dict[DecimalMark, str] = {"point": ".", "comma": ","}


def numbers(
    table: Table,
    name: str,
    decimal: DecimalMark | None = None,
    *,
    words_are_blank: bool = False,
    negative_is_blank: bool = False,
    notes: list[str] | None = None,
) -> Floats:
    mark = decimal and _MARKS[decimal]

    def convert(cell: str) -> float:
        if cell.lower() in BLANKS or (words_are_blank and not re.search(r"\d", cell)):
            return math.nan
        # In a semicolon-separated table, a point may be a thousands separator.
        value = _number(cell, mark or ("." if "," not in cell and table.delimiter != ";" else None))
        if value < 0:
            if negative_is_blank:
                return math.nan
            raise ValueError("is negative; leave the cell empty where there is no value")
        if value > MAX_COUNT:
            raise ValueError(f"is above the limit of {MAX_COUNT:g}")
        return value

    return map_cells(table, name, convert, notes)


def sensor_value(cell: str, limit: float = MAX_COUNT) -> float:
    """A signed number without thousands separators."""
    try:
        value = float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        if cell.lower() in BLANKS:
            return math.nan
        raise ValueError("is not a number") from None
    if abs(value) > limit:
        raise ValueError(f"is beyond the limit of {limit:g}")
    return value


def flags(
    table: Table,
    name: str,
    *,
    any_number: bool = False,
    words_are_blank: bool = False,
    notes: list[str] | None = None,
) -> Floats:
    """1 or 0. With `any_number`, a cell counts something, such as presses of a button."""

    def convert(cell: str) -> float:
        word = cell.lower()
        if word in _YES or word in _NO:
            return float(word in _YES)
        if word in BLANKS or (words_are_blank and not re.search(r"\d", word)):
            return math.nan
        if len(word) < _LONGEST_NUMBER and _NUMBER.fullmatch(word):
            value = float(word.replace(",", "."))
            if value in (0, 1) or any_number:
                return float(value > 0)
        raise ValueError("must be 1, 0 or empty")

    return map_cells(table, name, convert, notes)


def map_cells(
    table: Table, name: str, convert: Callable[[str], float], notes: list[str] | None = None
) -> Floats:
    """Convert each distinct cell once.

    A bad cell refuses the file. With `notes` the column is optional, so it is NaN and noted there.
    """
    cells, faults = table.columns[name], dict[str, str]()
    values = dict.fromkeys(cells, math.nan)
    for cell in values:
        try:
            # Spreadsheets protect a value as '12 or ="12".
            values[cell] = convert(cell.removeprefix("=").strip("\"'"))
        except ValueError as error:
            if notes is None:
                raise table.fault(name, cells.index(cell), error) from None
            faults[cell] = str(error)
    if faults and notes is not None:
        rows = [row for row, cell in enumerate(cells) if cell in faults]
        first = table.fault(name, rows[0], faults[cells[rows[0]]])
        notes.append(f"{len(rows):,} cell(s) of {name} are read as empty ({first})")
    return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))


def decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The decimal mark of the unambiguous numbers, if they all use the same one."""
    marks = set()
    for cell in set(cells):
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and cell[-1].isdigit() and not _EITHER.fullmatch(cell):
            groups_thousands = cell.count(cell[last]) > 1
            marks.add(".,".replace(cell[last], "") if groups_thousands else cell[last])
    return next((name for name, mark in _MARKS.items() if marks == {mark}), None)


def _number(cell: str, mark: str | None) -> float:
    if len(cell) > _LONGEST_NUMBER:
        raise ValueError("is not a number")
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[^\d.,]", "", cell)
    elif mark:
        group_mark = ".,".replace(mark, "")
        if _GROUPED[group_mark].fullmatch(cell):
            cell = cell.replace(group_mark, "")
    elif _EITHER.fullmatch(cell):
        raise ValueError(
            "may have a thousands separator or decimals; give --decimal point or --decimal comma"
        )
    if not _NUMBER.fullmatch(cell):
        raise ValueError("is not a number")
    return float(cell.replace(",", "."))
