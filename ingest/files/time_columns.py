"""Finds a table's times by their content, where no known heading names them."""

import re
from itertools import islice, pairwise
from statistics import median_low
from typing import Literal

import numpy as np

from ingest.files.dates import is_date
from ingest.files.limits import MAX_COLUMNS
from ingest.files.options import FileOptions
from ingest.files.table import BLANKS, Header, Table, split
from ingest.files.text import lines_of
from ingest.files.timestamps import (
    DAY,
    date_part,
    is_time_of_day,
    is_timestamp,
    is_unix_time,
    read_timestamps,
)
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats

Kind = Literal["timestamp", "date", "time of day", "counter"]

_SAMPLED_LINES = 200
_TELLING_STEPS = 20
_NUMBER = re.compile(r"\d{1,19}([.,]\d{1,19})?(e[+-]?0?\d)?", re.ASCII | re.I)
_EPOCH_END = re.compile(r"(?<![a-z])(end|stop)(?![a-z])|(end|stop)time|epochend", re.IGNORECASE)


def first_columns(text: str, header: Header) -> list[list[str]]:
    """The filled cells of each column in the first rows."""
    lines = islice(lines_of(text), header.line, header.line + _SAMPLED_LINES)
    rows = [split(line, header.delimiter) for line in lines if re.search(r"\d", line)]
    rows = [row for row in rows if row and not row[0].startswith("#")]
    width = min(MAX_COLUMNS, max(map(len, rows), default=0))
    columns = ([row[at].strip() for row in rows if at < len(row)] for at in range(width))
    return [[cell for cell in cells if cell.lower() not in BLANKS] for cells in columns]


def kind_of(cells: list[str]) -> Kind | None:
    """What most cells hold. A counter rises in equal steps, as row numbers or elapsed time do."""
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    if not cells:
        return None

    def most(matches: list[bool]) -> bool:
        return sum(matches) > len(matches) / 2

    if most([is_timestamp(cell) or is_unix_time(cell) for cell in cells]):
        if len(set(cells)) >= min(len(cells), max(2, len(cells) / 60)):
            return "timestamp"
        return "date" if re.search(r"\D00:00(:00)?$", cells[0]) else None
    if most([":" in cell and is_time_of_day(cell) and not is_date(cell) for cell in cells]):
        return "time of day"
    if not all(map(_NUMBER.fullmatch, cells)):
        return "date" if most([is_date(date_part(cell)) for cell in cells]) else None
    values = [float(cell.replace(",", ".")) for cell in cells]
    steps = [round(after - before, 6) for before, after in pairwise(values)]
    if steps and 20_000 < min(values) < max(values) < 80_000 and 0 < abs(np.median(steps)) < 0.05:
        return "timestamp"  # a spreadsheet's day numbers
    if not steps or min(steps) <= 0:
        return None
    usual = median_low(steps)
    regular = sum(abs(step - usual) <= usual / 6 for step in steps)
    # A few counts may rise evenly by chance, so a short column must also begin like a counter.
    is_telling = usual == 1 or regular >= _TELLING_STEPS or (regular > 2 and values[0] <= 1)
    return "counter" if regular >= len(steps) / 2 and is_telling else None


def with_time_columns(text: str, header: Header, options: FileOptions) -> tuple[Header, bool]:
    """The header with `time` and `date`, or else `position`; and whether content gave the times."""
    columns, places = first_columns(text, header), dict(header.places)
    kinds = {place: kind_of(cells) for place, cells in enumerate(columns)}

    def holds(name: str, pattern: str) -> bool:
        cells = columns[places[name]] if places.get(name, MAX_COLUMNS) < len(columns) else []
        return any(re.search(pattern, cell) for cell in cells[:3])

    def others(kind: Kind) -> list[int]:
        return [at for at in kinds if kinds[at] == kind and at not in header.places.values()]

    if "time" in places and not options.time_column and not holds("time", r"[^\d\s]|\d{5}"):
        del places["time"]  # it is empty, or numbers the epochs
    if "time" in places:
        if kinds.get(places["time"]) == "time of day" and "date" not in places and others("date"):
            places["date"] = others("date")[0]
        return header._replace(places=places), False
    if "date" in places and kinds.get(places["date"]) == "timestamp":
        return header._replace(places=places), False
    dates = [places["date"]] if "date" in places else others("date")
    if others("timestamp"):
        places["time"] = _best_timestamps(others("timestamp"), columns, header, options)
    elif dates and others("time of day"):
        places |= {"date": dates[0], "time": _only(others("time of day"), header)}
    else:
        numbering = [header.places["time"]] if "time" in header.places else []
        numbering = [at for at in numbering if kinds.get(at) == "counter"]
        for place in (others("time of day") + numbering + others("counter"))[:1]:
            places["position"] = place
        _check_no_unread_times(columns, places)
    return header._replace(places=places), "time" in places


def marks_epoch_ends(header: Header) -> bool:
    place = header.places.get("time")
    return place is not None and bool(_EPOCH_END.search("".join(header.cells[place : place + 1])))


def read_positions(table: Table) -> Floats:
    """The column `position`, in a unit of its own. Times of day run on past midnight."""
    if any(":" in cell for cell in table.columns["position"][:1]):
        dated = [f"2000-01-01 {cell}" for cell in table.columns["position"]]
        clock = read_timestamps(Table({"time": dated}, table.lines), "time").wall
        return np.cumsum(np.diff(clock, prepend=clock[0]) % DAY).astype(np.float64)

    def number(cell: str) -> float:
        if not _NUMBER.fullmatch(cell):
            raise ValueError("is not a number, in the column that numbers the rows")
        return float(cell.replace(",", "."))

    values = np.array(table.parse("position", number))
    if (falls := np.diff(values) < 0).any():
        raise table.fault("position", int(falls.argmax()) + 1, "is less than the row's before it")
    return values


def _best_timestamps(
    places: list[int], columns: list[list[str]], header: Header, options: FileOptions
) -> int:
    """Exports often give one time twice, as local and UTC, or as text and Unix time."""
    instants: dict[int, bytes] = {}
    for place in _starts(places, header):
        try:
            table = Table({"time": columns[place][:10]}, [])
            wall, offset = read_timestamps(table, "time", options.date_order)
        except InputError:
            continue
        if not np.isnan(offset).any():
            instants[place] = (wall - offset).tobytes()
    if len(set(instants.values())) == 1:
        return min(instants, key=lambda place: is_unix_time(columns[place][0]))
    return _only(places, header)


def _only(places: list[int], header: Header) -> int:
    first, *more = starts = _starts(places, header)
    if more:
        numbers = " and ".join(str(place + 1) for place in starts)
        raise InputError(
            f"has different times in columns {numbers}; "
            "give the heading of each epoch's start with --time-column"
        )
    return first


def _starts(places: list[int], header: Header) -> list[int]:
    ends = [at for at in places if marks_epoch_ends(header._replace(places={"time": at}))]
    return [place for place in places if place not in ends] or ends


def _check_no_unread_times(columns: list[list[str]], places: dict[str, int]) -> None:
    """Counting rows from --start would close the gaps that such a column shows."""
    for place, cells in enumerate(columns):
        timed = {cell for cell in cells if re.search(r"\d:\d\d", cell)}
        if len(timed) > max(1, len(cells) / 2) and place not in places.values():
            raise InputError(
                f"has times in column {place + 1} that cannot be read; "
                "write them as in 2026-03-01 22:15:00"
            )
