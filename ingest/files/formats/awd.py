"""Actiwatch AWD: seven lines (name, date, time, epoch code, age, serial, sex), then the epochs."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ingest.files.cells import numbers
from ingest.files.columns import no_count_column
from ingest.files.dates import is_date
from ingest.files.limits import check_rows
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import BLANKS, Table
from ingest.files.text import lines_of
from ingest.files.timestamps import date_part, is_time_of_day, read_timestamp
from stream_scoring.errors import InputError

_EPOCH_SECONDS = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
# A serial number's letter names the model. Other models' second channel is sound or pressure.
_SECOND_CHANNELS = {"D": "light", "L": "light", "P": "light", "T": "temperature"}
_ROW = re.compile(
    r"(\d+(?:\.\d+)?)(?:[\s,;]+(-?\d*[.,]?\d+))?(?:[\s,;]+-?[\d.]+)*[\s,;]*([a-z])?",
    re.IGNORECASE,
)
_ROW_WITH_BAD_CHANNEL = re.compile(r"(\d+)\s*[,;\t]\s*(\D\S*)(?:[\s,;]+([a-z]))?", re.IGNORECASE)
_LONGEST_ROW = 60
_MAX_LINES_TO_THE_CODE = 20


def is_awd(head: str) -> bool:
    return _date_place(list(islice(_lines(head), _MAX_LINES_TO_THE_CODE))) is not None


def read_awd(text: str, options: FileOptions) -> Readings:
    if options.count_column:
        raise no_count_column(options)
    head = list(islice(_lines(text), _MAX_LINES_TO_THE_CODE + 3))
    place = _date_place(head)
    assert place is not None
    (_, day), (_, clock), (code_line, code), *rest = head[place : place + 6]
    # Age, serial number and sex may each be blank, so they are told from rows by their content.
    words = [number for number, line in rest if not _ROW.fullmatch(line[:_LONGEST_ROW])]
    header_end = max([code_line + 3, *words])
    serial = next((line for _, line in rest if re.match(r"[A-Za-z]\w", line)), "")

    seconds = _EPOCH_SECONDS.get(code.upper().lstrip("0"))
    if seconds is None and not options.epoch_seconds:
        raise InputError(f"has the unknown epoch code {code!r}; give --epoch-seconds")
    table, markers = _rows(text, header_end)
    values = {"count": numbers(table, "count", "point"), "marker": np.array(markers, np.float64)}
    notes: list[str] = []
    channel = _SECOND_CHANNELS.get(serial[:1].upper())
    if channel and any(table.columns["second"]):
        table.columns[channel] = table.columns["second"]
        values[channel] = numbers(table, channel, "point", negative_is_blank=True, notes=notes)
    start = f"{date_part(day)} {clock}"
    return Readings(
        values,
        start=None if options.start else read_timestamp("start", start, options.date_order),
        epoch_seconds=seconds,
        notes=notes,
    )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those that are not blank, without the quotes and separators that a spreadsheet adds."""
    for number, line in enumerate(lines_of(text), start=1):
        if content := line.replace('"', "").strip().strip(",;\t "):
            yield number, content


def _date_place(lines: list[tuple[int, str]]) -> int | None:
    for place in range(len(lines) - 2):
        day, clock, code = (line for _, line in lines[place : place + 3])
        if re.fullmatch(r"\w{1,3}", code) and is_time_of_day(clock) and is_date(date_part(day)):
            return place
    return None


def _rows(text: str, header_end: int) -> tuple[Table, list[bool]]:
    counts, others, markers, lines = list[str](), list[str](), list[bool](), list[int]()
    for number, line in _lines(text):
        if number <= header_end:
            continue
        is_short = len(line) <= _LONGEST_ROW
        row = (_ROW.fullmatch(line) or _ROW_WITH_BAD_CHANNEL.fullmatch(line)) if is_short else None
        if row is None and line.lower() not in BLANKS:
            raise InputError(f"line {number} is not an AWD epoch such as '120', or '120 , 3.5 M'")
        count, other, letter = row.groups("") if row else ("", "", "")
        counts.append(count)
        others.append(other.replace(",", "."))
        markers.append(letter.upper() == "M")
        lines.append(number)
    check_rows(len(lines))
    return Table({"count": counts, "second": others}, lines), markers
