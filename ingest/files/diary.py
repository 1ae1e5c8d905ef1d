"""A sleep diary: a table with a bed time and a get-up time for each night."""

import math
import re
from datetime import datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from ingest.files.clock import offset_at
from ingest.files.dates import is_date
from ingest.files.options import NO_OPTIONS, DateOrder, FileOptions
from ingest.files.table import BLANKS, Table, find_header, read_table
from ingest.files.text import read_text
from ingest.files.timestamps import DAY, is_timestamp, read_timestamps
from ingest.files.wearers import WearerFilter, with_id_columns
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.errors import InputError

_HEADINGS = {
    "date": ("date", "night", "evening"),
    "bed_time": ("bed_time", "bedtime", "bed", "in_bed", "lights_out"),
    "get_up_time": ("get_up_time", "getup_time", "get_up", "getup", "out_of_bed", "rise_time"),
}
_CLOCK = re.compile(r"(\d{1,2})[:.h](\d\d)(?::\d\d(?:\.\d+)?)?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_NUMERIC_TIME = re.compile(r"\d{5}[.,]\d+|\d{9,19}")  # a spreadsheet's day number, or Unix time
_TIMES = ("bed_time", "get_up_time")
_DOTTED_DATE = re.compile(r"^(\d\d?)\.(\d\d?)\.(\d{4})\b")  # day first wherever it is written
_LONGEST_HOURS = 20


def read_diary(path: Path, zone: ZoneInfo, options: FileOptions = NO_OPTIONS) -> list[DiaryEntry]:
    """The diary's entries in order of time. A row that lacks either time is passed over.

    Times have dates, or stand beside a `date` column that names the night's evening.
    """
    try:
        return _entries(read_text(path), zone, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _entries(text: str, zone: ZoneInfo, options: FileOptions) -> list[DiaryEntry]:
    table = _table(text, options.wearer)
    beds, get_ups = (table.parse(name, _time_of_day) for name in _TIMES)
    if not any(at is not None for at in beds + get_ups):
        table.columns.pop("date", None)  # every time has its own
    dated = _dated_cells(table, options.date_order)
    lines: dict[DiaryEntry, int] = {}
    for row, line in enumerate(table.lines):
        bed = beds[row] or _instant(dated.get(("bed_time", row)), zone)
        get_up = get_ups[row] or _instant(dated.get(("get_up_time", row)), zone)
        if bed is None or get_up is None:
            continue
        if isinstance(bed, time):
            if ("date", row) not in dated:
                raise InputError(f"line {line}: a time of day needs the evening's date beside it")
            noon = dated["date", row][0] // DAY * DAY + DAY // 2
            bed = _first_after(bed, noon - offset_at(noon, zone), zone)
        if isinstance(get_up, time):
            get_up = _first_after(get_up, bed, zone)
        if not 0 < get_up - bed <= _LONGEST_HOURS * 3600:
            raise InputError(
                f"line {line}: the get-up time must follow the bed time within {_LONGEST_HOURS} h"
            )
        lines[DiaryEntry(bed, get_up)] = line
    if not lines:
        raise InputError("has no row with both a bed time and a get-up time")
    for earlier, later in pairwise(sorted(lines)):
        if later.bed_time < earlier.get_up_time:
            raise InputError(f"lines {lines[earlier]} and {lines[later]} overlap")
    return sorted(lines)


def _table(text: str, wearer: str | None) -> Table:
    header = find_header(text, _HEADINGS, lambda places: places.keys() >= set(_TIMES))
    if header is None:
        cause = "has no header row with the columns bed_time and get_up_time"
        raise InputError(cause if text.strip() else "is empty")
    table, wearers = read_table(text, with_id_columns(header)), WearerFilter(wearer)
    wearers.apply(table)
    wearers.finish()
    return table


def _time_of_day(cell: str) -> time | None:
    """None for a cell that is blank, or has a date as well."""
    clock = _CLOCK.fullmatch(cell)
    if not clock:
        if is_date(cell) and not is_timestamp(cell):
            raise ValueError("is a date without a time")
        if not (cell.lower() in BLANKS or is_timestamp(cell) or _NUMERIC_TIME.fullmatch(cell)):
            raise ValueError("is not a time such as 22:15 or 2026-03-01 22:15")
        return None
    hour, minute, half = int(clock[1]), int(clock[2]), clock[3]
    if minute > 59 or hour > (12 if half else 24):
        raise ValueError("is not a time of day")
    return time(hour % 12 + 12 * (half in "pP") if half else hour % 24, minute)


def _dated_cells(table: Table, order: DateOrder | None) -> dict[tuple[str, int], tuple[int, float]]:
    """The wall time and offset by column and row. All dates together settle their order."""
    cells = {
        (name, row): _DOTTED_DATE.sub(r"\3-\2-\1", cell)
        for name, column in table.columns.items()
        for row, cell in enumerate(column)
        if cell.lower() not in BLANKS and (name == "date" or not _CLOCK.fullmatch(cell))
    }
    if not cells:
        return {}
    together = Table({"date": list(cells.values())}, [table.lines[row] for _, row in cells])
    wall, offset = read_timestamps(together, "date", order)
    return dict(zip(cells, zip(wall.tolist(), offset.tolist(), strict=True), strict=True))


def _instant(dated: tuple[int, float] | None, zone: ZoneInfo) -> int | None:
    if dated is None:
        return None
    wall, offset = dated
    return int(wall - (offset_at(wall, zone) if math.isnan(offset) else offset))


def _first_after(clock: time, earliest: int, zone: ZoneInfo) -> int:
    day = datetime.fromtimestamp(earliest, zone).date()
    times = (datetime.combine(day + timedelta(days), clock, zone).timestamp() for days in (0, 1))
    return next(int(at) for at in times if at >= earliest)
