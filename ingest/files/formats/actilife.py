"""ActiGraph's ActiLife CSV of epochs or samples, under a ten-line header. Headings are optional."""

import re
from dataclasses import replace
from itertools import islice

import numpy as np

from ingest.files.columns import (
    TableHints,
    headings,
    headless_header,
    no_count_column,
    read_columns,
)
from ingest.files.formats.raw_table import AXIS_HEADINGS, RawTable
from ingest.files.options import DateOrder, FileOptions
from ingest.files.readings import Readings
from ingest.files.table import Header, find_header, split
from ingest.files.text import lines_of
from ingest.files.time_columns import with_time_columns
from ingest.files.timestamps import DAY, Timestamps, is_timestamp, read_timestamp
from stream_scoring.errors import InputError

_HEAD_LINES = 60
# After axis 1 come the channels whose bit is set in the header's mode, in this order.
_CHANNELS = (("axis2", 4), ("axis3", 8), ("steps", 1), ("hr", 2), ("lux", 16))
_ORDERS: dict[str, DateOrder] = {"d": "dmy", "m": "mdy", "y": "ymd"}
_ANY_HEADING = {"any": ("axis1", "axis2", "axis3", "steps", "vector magnitude", "vm", "lux")}
_GAP = r"[\s:=,;\"]*"


def is_actilife(head: str) -> bool:
    return bool(re.search(r"--- ?data (table )?file created by", head, re.IGNORECASE))


def raw_table(text: str, options: FileOptions) -> RawTable | None:
    """None if it holds epochs. Raw acceleration has a period of 0, or names the accelerometer."""
    head, rows_begin, seconds = _head(text)
    names = {name: headings(options)[name] for name in ("time", "date")} | dict(AXIS_HEADINGS)
    header = find_header(text, names, lambda places: set("xyz") <= set(places), _HEAD_LINES)
    if seconds or (seconds is None and header is None):
        return None
    header = header or _headless_axes(text, rows_begin)
    rate_hz = float(_value(head, r"\bat", r"\d{1,4}(?= ?hz)") or 0) or None
    table = RawTable(header, rate_hz, default_order=_order(head), zeros_are_missing=True)
    if "time" in header.places:
        return table
    if rate_hz is None:
        raise InputError("holds raw acceleration, but has neither times nor a sample rate")
    start = _start(head, options)
    if not (start or options.start):
        raise InputError("does not say when it began; give that, as in --start 2026-03-01T22:15")
    return replace(table, start=float(start.wall[0]) if start else 0)


def read_actilife(text: str, options: FileOptions, *, labels: bool) -> Readings:
    head, rows_begin, seconds = _head(text)
    mode = _value(head, "mode", r"\d{1,3}")
    channels = [name for name, bit in _CHANNELS if int(mode or 12) & bit]
    names = headings(options, labels=labels)
    header = find_header(text, names, lambda places: "count" in places, _HEAD_LINES)
    if not (header or find_header(text, _ANY_HEADING, bool, _HEAD_LINES)):
        after_head = range(rows_begin, _HEAD_LINES)
        header = headless_header(text, after_head, ["axis1", *channels], options)
        if header:  # a first row with a bad cell is no title: without it, every time would shift
            above = enumerate(islice(lines_of(text), rows_begin, header.line), rows_begin)
            rows = (number for number, line in above if re.search(r"[,;\t|]\W*\d", line))
            header = header._replace(line=next(rows, header.line))
    if header is None:
        has_rows = any(line.strip() for line in islice(lines_of(text), rows_begin, _HEAD_LINES))
        raise no_count_column(options) if has_rows else InputError("has a header but no rows")

    if header.cells and not options.start:
        header, _ = with_time_columns(text, header, options)
        header.places.pop("position", None)
    hints = TableHints(_order(head), [_date(head, "start"), _date(head, "download")])
    readings, _ = read_columns(text, header, options, hints)
    readings.epoch_seconds = seconds
    if readings.stamps is None:
        readings.start = _start(head, options)
    elif (readings.stamps.offset == 0).all() and _begins_at(readings.stamps, _clock(head)):
        # Converters put a Z on the device's local time, which a named zone must then overrule.
        readings.stamps.offset[:] = np.nan
        readings.utc_offset = 0
    return readings


def _head(text: str) -> tuple[str, int, int | None]:
    """The header, its number of lines, and the epoch length if it states one."""
    lines = list(islice(lines_of(text), _HEAD_LINES))
    rules = [number for number, line in enumerate(lines, start=1) if "-----" in line]
    if len(rules) < 2:
        raise InputError("has an ActiLife header that is cut short")
    head = "\n".join(lines[: rules[-1]])
    period = re.search(r"(?:period|length) \(hh:mm:ss\)\W*(\d\d?):(\d\d):(\d\d)", head, re.I)
    seconds = int(period[1]) * 3600 + int(period[2]) * 60 + int(period[3]) if period else None
    return head, rules[-1], seconds


def _headless_axes(text: str, rows_begin: int) -> Header:
    lines = islice(lines_of(text), rows_begin, _HEAD_LINES)
    line = next((line for line in lines if re.search(r"\d", line)), "")
    delimiter = next((mark for mark in ";\t|" if mark in line), ",")
    cells = split(line, delimiter)
    names = ["time"] * is_timestamp("".join(cells[:1])) + [*"xyz"]
    if len(cells) < len(names):
        raise InputError("holds raw acceleration, but no rows of three axes")
    return Header(rows_begin, delimiter, ["-"] * len(cells), {n: at for at, n in enumerate(names)})


def _order(head: str) -> DateOrder | None:
    return _ORDERS.get(_value(head, "date format", "[dmy]").lower())


def _date(head: str, name: str) -> str:
    return _value(head, f"{name} date", r"\d[\w./ -]+")


def _clock(head: str) -> str:
    return _value(head, "start time", r"\d[\d:.]+(?: ?[ap]m)?")


def _start(head: str, options: FileOptions) -> Timestamps | None:
    day, clock, downloaded = _date(head, "start"), _clock(head), _date(head, "download")
    if options.start or not (day and clock):
        return None
    return read_timestamp("start", f"{day} {clock}", options.date_order, _order(head), [downloaded])


def _begins_at(stamps: Timestamps, clock: str) -> bool:
    return bool(stamps.wall.min() % DAY == read_timestamp("start", f"1970-01-01 {clock}").wall[0])


def _value(head: str, name: str, shape: str) -> str:
    found = re.search(f"{name}{_GAP}({shape})", head, re.IGNORECASE)
    return found[1].strip() if found else ""
