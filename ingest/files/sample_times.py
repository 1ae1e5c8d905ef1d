"""The times of a raw table, which has too many rows to parse one by one."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ingest.files.cells import sensor_value
from ingest.files.options import DateOrder, FileOptions
from ingest.files.table import Table
from ingest.files.timestamps import date_part, read_timestamps
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats, Ints

Cells = NDArray[np.bytes_]

_LAST_NANOSECOND = 7e18
_FRACTION_DIGITS = 9


class SampleTimes:
    """Reads a time column part by part, as seconds on the first row's clock."""

    def __init__(self, options: FileOptions, default_order: DateOrder | None) -> None:
        self._options, self._default_order = options, default_order
        self._dates: dict[str, tuple[str, int]] = {}  # a cell and its line for each date
        self._per_second: int | None = None
        self._is_first = True
        self.utc_offset = math.nan

    def learn_dates(self, cells: Cells, lines: Ints) -> None:
        """One part seldom has dates enough to tell the day from the month."""
        for row in (*range(0, len(cells), 50_000), -1):
            if ":" in (cell := _text(cells[row])):
                self._dates.setdefault(date_part(cell), (cell, int(lines[row])))

    def read(self, cells: Cells, lines: Ints) -> Floats:
        is_numeric = self._per_second or (self._is_first and b":" not in cells[0])
        times = self._numbers(cells, lines) if is_numeric else self._timestamps(cells, lines)
        self._is_first = False
        return times

    def _numbers(self, cells: Cells, lines: Ints) -> Floats:
        try:
            times = cells.astype(np.float64)
            if not (np.abs(times) < _LAST_NANOSECOND).all():
                raise ValueError
        except ValueError:
            table = _table(cells, lines.tolist())
            times = np.array(table.parse("time", lambda cell: sensor_value(cell, _LAST_NANOSECOND)))
            if np.isnan(times).any():
                raise table.fault("time", int(np.isnan(times).argmax()), "is empty") from None
        if self._per_second is None:
            self._per_second = 1000 ** sum(bool(times.min() > size) for size in (1e11, 1e14, 1e17))
            if times.min() > 1e8:
                self.utc_offset = 0
            elif not self._options.start:
                raise InputError("has times that count from its start; give that with --start")
        return times / self._per_second

    def _timestamps(self, cells: Cells, lines: Ints) -> Floats:
        wholes, fractions = _split_fractions(cells)
        is_new = np.append(True, wholes[1:] != wholes[:-1])
        if self._is_first and not fractions.any() and len(cells) > 2 * len(np.unique(wholes)):
            raise InputError("has times without fractions of a second, as a spreadsheet saves them")
        table = _table(wholes[is_new], lines[is_new].tolist())
        for cell, line in self._dates.values():
            table.columns["time"].append(cell)
            table.lines.append(line)
        wall, offsets = read_timestamps(
            table, "time", self._options.date_order, self._default_order
        )
        if self._is_first:
            self.utc_offset = float(offsets[0])
        seconds = wall - np.nan_to_num(offsets - self.utc_offset)
        times: Floats = seconds[np.cumsum(is_new) - 1] + fractions
        return times


def _split_fractions(cells: Cells) -> tuple[Cells, Floats]:
    """The cells with zeros for their fractions of a second, and those fractions."""
    width = int(np.strings.str_len(cells).max()) + 6  # room to look past a cell's end
    wholes = cells.astype(f"S{width}")
    characters, rows = wholes.view(np.uint8).reshape(-1, width), np.arange(len(cells))
    second_colon = np.strings.find(wholes, b":", np.strings.find(wholes, b":") + 1)
    place = second_colon + 3
    is_digit = (second_colon > 0) & np.isin(characters[rows, place], list(b".,:"))
    fractions = np.zeros(len(cells))
    for power in range(1, _FRACTION_DIGITS + 1):
        place = place + is_digit
        digits = characters[rows, place] - np.uint8(ord("0"))
        is_digit &= digits < 10
        if not is_digit.any():
            break
        fractions += is_digit * digits / 10**power
        characters[rows[is_digit], place[is_digit]] = ord("0")
    return wholes, fractions


def _text(cell: bytes) -> str:
    return re.sub(r"\s+", " ", cell.decode(errors="replace").strip())


def _table(cells: Cells, lines: Sequence[int]) -> Table:
    return Table({"time": [_text(cell) for cell in cells.tolist()]}, list(lines))
