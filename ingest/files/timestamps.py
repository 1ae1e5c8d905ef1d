"""Time stamps as files write them: what the clock showed, and its UTC offset if that is given."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from ingest.files.dates import DateError, is_date, read_dates
from ingest.files.options import DateOrder
from ingest.files.table import Table
from stream_scoring.operators import Floats, Ints

DAY = 86_400
_LONGEST_STAMP = 80
_DATE_AND_CLOCK = re.compile(
    r"(.{5,30}?[\d.])(?:[T_]|[,;]?\s+(?:at |- )?)"
    r"(\d\d?[:.h]\d\d(?!\d).*|\d{4}(?:\d\d)?(?:[Z+-].*)?$)",
    re.IGNORECASE | re.ASCII,
)
_CLOCK = re.compile(
    r"(\d\d?)[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+|:\d{3}(?!\d))?))?\s*(?:([ap])\.?\s?m\.?|uhr)?\s*(.*)",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d\d?)(?::?([0-5]\d)(?::([0-5]\d))?)?")
# Other abbreviations, such as CST and BST, name several zones.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_UNIX_TIME = re.compile(r"(\d{9,10})(?:(\d{3})(?:\d{3}){0,2}|[.,](\d+))?", re.ASCII)
_SPREADSHEET_DAYS = re.compile(r"\d{5}(?:[.,]\d+)?", re.ASCII)
_SPREADSHEET_1970 = 25_569


class Timestamps(NamedTuple):
    wall: Ints  # seconds since the clock showed 1970-01-01 00:00
    offset: Floats  # seconds ahead of UTC; NaN where the file does not say


def read_timestamps(
    table: Table,
    name: str,
    order: DateOrder | None = None,
    default_order: DateOrder | None = None,
    other_dates: Iterable[str] = (),
) -> Timestamps:
    """A column of dates with times. `read_dates` explains the last three arguments."""
    clocks: dict[str, tuple[int, float]] = {}
    dates: dict[str, int] = {}

    def read(cell: str) -> tuple[int, int, float]:
        written_date, written_clock = _date_and_clock(cell)
        clock = clocks.get(written_clock) or clocks.setdefault(written_clock, _clock(written_clock))
        return dates.setdefault(written_date, len(dates)), *clock

    date_number, seconds, offset = np.array(table.parse(name, read), np.float64).T
    try:
        days = read_dates(dates, order, default_order, other_dates)
    except DateError as error:
        row = int(np.argmax(date_number == dates[error.written]))
        raise table.fault(name, row, error) from None
    day = np.array(list(days.values()), np.int64)[date_number.astype(np.int64)]
    return Timestamps(day * DAY + seconds.astype(np.int64), offset)


def read_timestamp(
    name: str,
    written: str,
    order: DateOrder | None = None,
    default_order: DateOrder | None = None,
    other_dates: Iterable[str] = (),
) -> Timestamps:
    """One time, from a header or an option. `name` is what messages call it."""
    table = Table({name: [written.strip()]}, [])
    return read_timestamps(table, name, order, default_order, other_dates)


def is_time_of_day(cell: str) -> bool:
    """Whether it is a time of day without a date."""
    return bool(re.match(r"\d\d?[:h]\d\d|\d\d?\.\d\d(\.\d\d)?$", cell))


def is_timestamp(cell: str) -> bool:
    """Whether it is a date with a time."""
    parts = _DATE_AND_CLOCK.match(cell[:_LONGEST_STAMP])
    return bool(parts and is_date(parts[1]))


def is_unix_time(cell: str) -> bool:
    """Whether it is a Unix time of the years 2001 to 2100, which no count reaches."""
    parts = _UNIX_TIME.fullmatch(cell)
    return bool(parts and 1e9 <= int(parts[1]) < 4.1e9)


def date_part(cell: str) -> str:
    """A date without the midnight that a spreadsheet adds to it."""
    parts = _DATE_AND_CLOCK.match(cell[:_LONGEST_STAMP])
    return parts[1] if parts else cell


def utc_offset(written: str) -> float:
    """Seconds ahead of UTC, or NaN for an empty text."""
    zone = re.sub(r"\[.*\]$", "", written.upper().replace("\u2212", "-")).strip()
    if not zone or zone in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * 3600 if zone else math.nan
    parts = _OFFSET.fullmatch(zone.removesuffix("UTC").strip())
    if not parts or int(parts[2]) > 15:
        raise ValueError("does not end in a time of day, or in a UTC offset such as +01:00")
    seconds = int(parts[2]) * 3600 + int(parts[3] or 0) * 60 + int(parts[4] or 0)
    return -seconds if parts[1] == "-" else seconds


def _date_and_clock(cell: str) -> tuple[str, str]:
    if len(cell) > _LONGEST_STAMP or not cell:
        raise ValueError("is not a date and time" if cell else "is missing")
    cell = cell if cell.isascii() else " ".join(cell.split())
    if parts := _DATE_AND_CLOCK.match(cell):
        if len(parts[2]) != 4 or not parts[2].isdigit() or is_date(parts[1]):  # else it is a year
            return parts[1], parts[2]
    elif parts := _UNIX_TIME.fullmatch(cell):
        return _written(float(f"{parts[1]}.{parts[2] or parts[3] or 0}"), "Z")
    elif _SPREADSHEET_DAYS.fullmatch(cell):
        return _written((float(cell.replace(",", ".")) - _SPREADSHEET_1970) * DAY, "")
    elif re.fullmatch(r"\d{14}", cell):
        return cell[:8], cell[8:]
    if is_time_of_day(cell) and not is_date(cell):
        raise ValueError("is a time of day, and the table has no date column")
    if re.fullmatch(r"\d+([-/.])\d+\1\d+", cell) and not is_date(cell):
        raise ValueError("is not a date in the calendar")
    if ":" in cell or not is_date(cell):
        raise ValueError("is not a date and time such as 2026-03-01 22:15:00")
    return cell, "00:00"  # many programs leave midnight out


def _written(seconds: float, zone: str) -> tuple[str, str]:
    day, _, clock = datetime.fromtimestamp(round(seconds), UTC).isoformat()[:19].partition("T")
    return day, clock + zone


def _clock(written: str) -> tuple[int, float]:
    """Seconds since midnight, and the UTC offset."""
    parts = _CLOCK.fullmatch(written)
    if not parts:
        raise ValueError("has no time of day")
    hour, minute = int(parts[1]), int(parts[2])
    second = float(re.sub("[,:]", ".", parts[3] or "0"))  # GENEActiv writes 21:00:00:500
    half = (parts[4] or "").lower()
    is_midnight = (hour, minute, second) == (24, 0, 0) and not half
    if minute > 59 or second >= 61 or (hour > (12 if half else 23) and not is_midnight):
        raise ValueError("has no such time of day")
    if half:
        hour = hour % 12 + 12 * (half == "p")
    return hour * 3600 + minute * 60 + math.floor(second + 0.5), utc_offset(parts[5])
