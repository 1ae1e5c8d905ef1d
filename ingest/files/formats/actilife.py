"""ActiGraph's ActiLife CSV with its ten-line header. Headings and time stamps are optional."""

import re
from itertools import islice

import numpy as np

from ingest.files.columns import (
    TableHints,
    headings,
    headless_header,
    no_count_column,
    read_columns,
)
from ingest.files.options import DateOrder, FileOptions
from ingest.files.readings import Readings
from ingest.files.table import find_header
from ingest.files.text import lines_of
from ingest.files.timestamps import DAY, Timestamps, read_timestamp
from stream_scoring.errors import InputError

_HEAD_LINES = 60
# After axis 1 come the channels whose bit is set in the header's mode, in this order.
_CHANNELS = (("axis2", 4), ("axis3", 8), ("steps", 1), ("hr", 2), ("lux", 16))
_ORDERS: dict[str, DateOrder] = {"d": "dmy", "m": "mdy", "y": "ymd"}
_ANY_HEADING = {"any": ("axis1", "axis2", "axis3", "steps", "vector magnitude", "vm", "lux")}
_GAP = r"[\s:=,;\"]*"


def is_actilife(head: str) -> bool:
    return bool(re.search(r"--- ?data (table )?file created by", head, re.IGNORECASE))


def read_actilife(text: str, options: FileOptions, *, labels: bool) -> Readings:
    lines = list(islice(lines_of(text), _HEAD_LINES))
    rules = [number for number, line in enumerate(lines, start=1) if "-----" in line]
    head = "\n".join(lines[: rules[-1]]) if len(rules) > 1 else ""
    period = re.search(r"(?:period|length) \(hh:mm:ss\)\D*(\d\d?):(\d\d):(\d\d)", head, re.I)
    if not period:
        raise InputError("has an ActiLife header that is cut short, or states no epoch period")
    seconds = int(period[1]) * 3600 + int(period[2]) * 60 + int(period[3])
    if not seconds:
        raise InputError("holds raw acceleration; export it from ActiLife as epochs of counts")

    mode = _value(head, "mode", r"\d{1,3}")
    channels = [name for name, bit in _CHANNELS if int(mode or 12) & bit]
    names = headings(options, labels=labels)
    header = find_header(text, names, lambda places: "count" in places, _HEAD_LINES)
    if not (header or find_header(text, _ANY_HEADING, bool, _HEAD_LINES)):
        after_head = range(rules[-1], _HEAD_LINES)
        header = headless_header(text, after_head, ["axis1", *channels], options)
    if header is None:
        has_rows = any(line.strip() for line in lines[rules[-1] :])
        raise no_count_column(options) if has_rows else InputError("has a header but no rows")

    day, downloaded = (
        _value(head, f"{name} date", r"\d[\w./ -]+") for name in ("start", "download")
    )
    default_order = _ORDERS.get(_value(head, "date format", "[dmy]").lower())
    readings, _ = read_columns(text, header, options, TableHints(default_order, [day, downloaded]))
    readings.epoch_seconds = seconds
    clock = _value(head, "start time", r"\d[\d:.]+(?: ?[ap]m)?")
    if readings.stamps is None:
        if day and clock and not options.start:
            start = f"{day} {clock}"
            readings.start = read_timestamp(
                "start", start, options.date_order, default_order, [downloaded]
            )
    elif (readings.stamps.offset == 0).all() and _begins_at(readings.stamps, clock):
        # Converters put a Z on the device's local time, which a named zone must then overrule.
        readings.stamps.offset[:] = np.nan
        readings.utc_offset = 0
    return readings


def _begins_at(stamps: Timestamps, clock: str) -> bool:
    return bool(stamps.wall.min() % DAY == read_timestamp("start", f"1970-01-01 {clock}").wall[0])


def _value(head: str, name: str, shape: str) -> str:
    found = re.search(f"{name}{_GAP}({shape})", head, re.IGNORECASE)
    return found[1].strip() if found else ""
