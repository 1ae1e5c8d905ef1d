"""Philips Actiware CSV, in any language: sections of properties, then a table of epochs.

Values are found by their pattern, since each language has its own names for them.
"""

import math
import re
from contextlib import suppress
from itertools import islice, pairwise

from ingest.files.cells import flags, map_cells
from ingest.files.columns import (
    TableHints,
    has_times_and_counts,
    headings,
    no_count_column,
    read_columns,
)
from ingest.files.dates import is_date
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import Header, find_header, split
from ingest.files.text import lines_of
from ingest.files.timestamps import is_time_of_day, utc_offset
from stream_scoring.errors import InputError

# The statistics before the epochs take four lines a day, and each marker takes one.
_MAX_HEADER_LINES = 20_000
_PROPERTY_LINES = 120
_SCORES = {
    "wake": ("sleep/wake", "sommeil/éveil", "schlaf/wach", "slapen/waken", "sonno/veglia"),
    "interval": (
        *("interval status", "statut de l'intervalle", "intervallstatus", "intervalstatus"),
        "stato intervallo",
    ),
}
_RESTING, _ACTIVE = ("rest", "repos", "ruhe", "rust", "riposo"), ("acti", "akti", "atti")

Rows = list[list[str]]


def is_actiware(head: str) -> bool:
    return bool(re.search(r"actiware[^\r\n]{0,60}\d\d[.,]\d\d ?\)", head, re.IGNORECASE))


def read_actiware(text: str, options: FileOptions, *, labels: bool) -> Readings:
    delimiter = max(",;\t", key=text[:4000].count)
    rows = _rows_to_the_first_epoch(text, delimiter)
    header = _header(text, delimiter, rows, options, labels=labels)
    properties = [row for row in rows[: min(header.line, _PROPERTY_LINES)] if len(row) > 1]
    offset, seconds, samples = _properties(properties)
    hints = TableHints(
        # English is written both ways round. Actiware's other languages put the day first.
        default_order=None if "export file" in text[:4000].lower() else "dmy",
        # The start and the end of the collection are each followed by a time.
        other_dates=[row[1] for row, below in pairwise(properties) if is_time_of_day(below[1])],
        words_are_blank=True,
    )
    readings, table = read_columns(text, header, options, hints)
    readings.utc_offset, readings.epoch_seconds = offset, seconds
    if "wake" in table.columns:
        readings.labels["vendor_sleep"] = 1 - flags(
            table, "wake", words_are_blank=True, notes=readings.notes
        )
    if "interval" in table.columns:
        readings.labels["rest"] = map_cells(table, "interval", _resting)
    if samples and len(table.lines) < samples:
        readings.notes.append(
            f"has {len(table.lines):,} of the {samples:,} epochs that its header states; "
            "it may be cut short"
        )
    return readings


def _rows_to_the_first_epoch(text: str, delimiter: str) -> Rows:
    """A row for each line, up to the first with a date, a time and then a number."""
    rows: Rows = []
    for line in islice(lines_of(text), _MAX_HEADER_LINES):
        row = [cell.strip() for cell in split(line.rstrip(delimiter + " "), delimiter)]
        rows.append(row)
        if (place := _time_place(row)) and any(map(str.isdigit, row[place + 1 :])):
            break
    return rows


def _time_place(row: list[str]) -> int | None:
    """In a row of epochs or markers. The statistics' rows begin with a word."""
    if row and (row[0].isdigit() or is_date(row[0])):
        return next(
            (n for n in range(1, len(row)) if is_time_of_day(row[n]) and is_date(row[n - 1])), None
        )
    return None


def _header(text: str, delimiter: str, rows: Rows, options: FileOptions, *, labels: bool) -> Header:
    names = {**headings(options), **(_SCORES if labels else {})}
    named = find_header(text, names, has_times_and_counts, len(rows))
    line = named.line if named else max((n for n, row in enumerate(rows[:-1], 1) if row), default=0)
    placed = _places_by_order(rows, line)
    if named:
        # A column with an unknown heading is found by its position.
        taken = named.places.values()
        more = {name: place for name, place in placed.items() if place not in taken}
        return named._replace(places=more | named.places)
    if options.count_column:
        raise no_count_column(options)
    if not placed:
        # Columns that were moved about can make a row of statistics pass for the first epoch.
        if named := find_header(text, names, has_times_and_counts, _MAX_HEADER_LINES):
            return named
        raise InputError(
            "is an Actiware export without epoch-by-epoch data; it is cut short, "
            "or was exported with statistics only"
        )
    return Header(line, delimiter, rows[line - 1], placed)


def _places_by_order(rows: Rows, header_line: int) -> dict[str, int]:
    """Actiware's order is date, time, off-wrist, activity, marker, white light.

    A legend above the table describes each column, and only a flag's entry contains a 1.
    """
    notes = {row[0].rstrip(": "): row[1] for row in rows[:header_line] if len(row) == 2}
    time = _time_place(rows[-1])
    if not time or not header_line:
        return {}
    places = {"date": time - 1, "time": time}
    wanted = [("off_wrist", "1"), ("count", ""), ("marker", "1"), ("light", "")]
    for place, heading in list(enumerate(rows[header_line - 1]))[time + 1 :]:
        note = notes.get(heading)
        digits = None if note is None or not heading else re.sub(r"\D", "", note)
        while wanted and wanted[0][1] != digits:
            del wanted[0]
        if wanted:
            places[wanted.pop(0)[0]] = place
    return places if "count" in places else {}


def _properties(rows: Rows) -> tuple[int | None, int | None, int | None]:
    """The UTC offset, the epoch length and the number of epochs, which follow the zone's name."""
    for place, row in enumerate(rows[:-3]):
        if re.match(r"\((UTC|GMT)", row[1], re.IGNORECASE):
            written, seconds, samples = (below[1] for below in rows[place + 1 : place + 4])
            offset = None
            with suppress(ValueError):
                # A spreadsheet takes +01:00 for a time of day, and drops the sign.
                offset = int(utc_offset(written if written[:1] in "+-" else f"+{written}"))
            return offset, _whole(seconds), _whole(samples)
    return None, None, None


def _whole(cell: str) -> int | None:
    return int(cell) if re.fullmatch(r"[0-9]{1,9}", cell) else None


def _resting(status: str) -> float:
    word = status.lower().removeprefix("s-")
    return 1 if word.startswith(_RESTING) else 0 if word.startswith(_ACTIVE) else math.nan
