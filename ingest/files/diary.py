"""A sleep diary: a table with a bed time and a get-up time for each night."""

import math
import re
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from ingest.files.clock import offset_at
from ingest.files.table import BLANKS, find_table
from ingest.files.text import read_text
from ingest.files.timestamps import read_timestamp
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.errors import InputError

_HEADINGS = {
    "date": ("date", "night", "evening"),
    "bed_time": ("bed_time", "bedtime", "bed", "in_bed", "lights_out"),
    "get_up_time": ("get_up_time", "getup_time", "get_up", "getup", "out_of_bed", "rise_time"),
}
_CLOCK = re.compile(r"(\d{1,2})[:.h](\d\d)(?::\d\d(?:\.\d+)?)?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T]00:00(?::00)?)?")
_DOTTED_DATE = re.compile(r"^(\d\d?)\.(\d\d?)\.(\d{4})$")  # day first wherever it is written
_LONGEST_HOURS = 20


def read_diary(path: Path, zone: ZoneInfo) -> list[DiaryEntry]:
    """The diary's entries in order of time. A row that lacks either time is passed over.

    Times are ISO 8601, or times of day beside a `date` column that names the night's evening.
    """
    try:
        return _entries(read_text(path), zone)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _entries(text: str, zone: ZoneInfo) -> list[DiaryEntry]:
    table = find_table(text, _HEADINGS, ("bed_time", "get_up_time"))
    beds, get_ups = (
        table.parse(name, lambda cell: _moment(cell, zone)) for name in ("bed_time", "get_up_time")
    )
    dated = "date" in table.columns and any(isinstance(at, time) for at in beds + get_ups)
    evenings = table.parse("date", _date) if dated else [None] * len(beds)
    lines: dict[DiaryEntry, int] = {}
    for line, evening, bed, get_up in zip(table.lines, evenings, beds, get_ups, strict=True):
        if bed is None or get_up is None:
            continue
        if isinstance(bed, time):
            if evening is None:
                raise InputError(f"line {line}: a time of day needs the evening's date beside it")
            bed = _first_after(
                bed, int(datetime.combine(evening, time(12), zone).timestamp()), zone
            )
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


def _moment(cell: str, zone: ZoneInfo) -> int | time | None:
    if cell.lower() in BLANKS:
        return None
    clock = _CLOCK.fullmatch(cell)
    if not clock:
        if _DATE.fullmatch(cell) and ":" not in cell:
            raise ValueError("is a date without a time")
        return _dated_moment(cell, zone)
    hour, minute, half = int(clock[1]), int(clock[2]), clock[3]
    if minute > 59 or hour > (12 if half else 24):
        raise ValueError("is not a time of day")
    return time(hour % 12 + 12 * (half in "pP") if half else hour % 24, minute)


def _dated_moment(cell: str, zone: ZoneInfo) -> int:
    refusal = ValueError("is not a time such as 22:15 or 2026-03-01T22:15 (year first)")
    if not cell[:4].isdigit():
        raise refusal
    try:
        (wall,), (offset,) = read_timestamp("time", cell)
    except InputError:
        raise refusal from None
    return int(wall - (offset_at(int(wall), zone) if math.isnan(offset) else offset))


def _date(cell: str) -> date | None:
    if cell.lower() in BLANKS:
        return None
    parts = _DATE.fullmatch(_DOTTED_DATE.sub(r"\3-\2-\1", cell))
    if not parts or not 1971 <= int(parts[1]) < 2200:
        raise ValueError("is not a date such as 2026-03-01 (year first)")
    try:
        return date(*map(int, parts.groups()))
    except ValueError:
        raise ValueError("is not a date in the calendar") from None


def _first_after(clock: time, earliest: int, zone: ZoneInfo) -> int:
    day = datetime.fromtimestamp(earliest, zone).date()
    times = (datetime.combine(day + timedelta(days), clock, zone).timestamp() for days in (0, 1))
    return next(int(at) for at in times if at >= earliest)
