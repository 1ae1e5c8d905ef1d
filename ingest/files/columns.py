"""Known column headings, and the conversion of a table's columns to readings."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ingest.files.cells import decimal_mark, flags, numbers
from ingest.files.dates import is_date
from ingest.files.hypnogram import read_stages
from ingest.files.options import DateOrder, FileOptions
from ingest.files.readings import Readings
from ingest.files.table import (
    BLANKS,
    Header,
    Names,
    Table,
    find_header,
    heading_key,
    read_table,
    split,
)
from ingest.files.text import lines_of
from ingest.files.timestamps import (
    date_part,
    is_time_of_day,
    is_timestamp,
    is_unix_time,
    read_timestamps,
)
from ingest.files.wearers import WearerFilter, with_id_columns
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats

HEADINGS = {
    "time": (
        *("timestamp", "date time", "time", "time utc", "timestamp utc", "utc", "local time"),
        *("start", "start time", "epoch start", "data timestamp", "unix time", "ts"),
        *("zeitstempel", "zeitpunkt", "zeit", "uhrzeit", "horodatage", "heure"),
        *("tijdstip", "tijd", "ora", "hora", "epoch"),
    ),
    "date": ("date", "start date", "datum", "data", "fecha"),
    "count": (
        *("count", "counts", "activity", "activity count", "activity counts", "axis1", "pim"),
        *("activité", "activite", "aktivität", "aktivitaet", "aktivitat", "activiteit"),
        *("attività", "actividad", "atividade", "act"),
    ),
    "off_wrist": (
        *("off wrist", "off-wrist status", "non-wear", "Status „Nicht am Handgelenk“"),
        *("status niet-om-pols", "stato fuori polso", "statut hors poignet"),
    ),
    "marker": (*("marker", "event marker", "marqueur", "markierung", "markering", "indicatore"),),
    "heart_rate": ("heart rate", "hr", "pulse", "bpm"),
    "light": (
        *("light", "lux", "white light", "lumière blanche", "weißes licht", "weisses licht"),
        *("wit licht", "luce bianca"),
    ),
    "temperature": ("temperature", "skin temperature"),
}
_LABELS = ("sleep", "rest", "vendor_sleep")
_AXES = {"axis1": ("axis1", "y"), "axis2": ("axis2", "x"), "axis3": ("axis3", "z")}
_MAGNITUDE = ("vm", "vectormagnitude")
_MAX_UNIT_ROWS = _MAX_FOOTER_ROWS = 10
# A heading that means something else beside these: a class of activity or of sleep, or the hour.
_OTHER_MEANING_BESIDE = {
    "light": re.compile(r"sedentary|sed|moderate.*|vigorous|mvpa|deep|rem"),
    "hr": re.compile(r"min|minute"),
}
_VALUE = re.compile(r"\d{1,8}([.,]\d+)*(e[+-]?\d+)?", re.IGNORECASE)  # too short for Unix time
_NUMBER_COLUMNS = ("count", "heart_rate", "light", "temperature", *_AXES)


@dataclass(frozen=True)
class TableHints:
    """What a format tells about its table's dates and blank cells."""

    default_order: DateOrder | None = None
    other_dates: Iterable[str] = ()
    words_are_blank: bool = False


def headings(
    options: FileOptions, *, labels: bool = False, default_counts: tuple[str, ...] = ()
) -> Names:
    names: dict[str, tuple[str, ...]] = dict(HEADINGS)
    if options.time_column:
        names["time"] = (options.time_column,)
    if default_counts:
        names["count"] = default_counts
    if labels:
        names |= {label: (label,) for label in (*_LABELS, "stage")}
    if is_magnitude(options):
        names |= {"count": (*_MAGNITUDE, *_AXES["axis1"]), "vm": _MAGNITUDE}
        names |= _AXES
    elif options.count_column:
        names["count"] = (options.count_column,)
    return names


def is_magnitude(options: FileOptions) -> bool:
    return heading_key(options.count_column or "") in _MAGNITUDE


def has_times_and_counts(places: dict[str, int]) -> bool:
    return "count" in places and ("time" in places or "date" in places)


def no_count_column(options: FileOptions) -> InputError:
    if options.count_column:
        return InputError(f"has no column {options.count_column!r}, which --count-column names")
    return InputError("has no column of counts under a known heading; name it with --count-column")


def headless_header(
    text: str, lines: range, columns: list[str], options: FileOptions
) -> Header | None:
    """For rows without headings: a date and a time, if any, and then numbers called `columns`.

    The first row is looked for in `lines`, which are counted from 0.
    """
    for number, line in enumerate(islice(lines_of(text), lines.start, lines.stop), lines.start):
        delimiter = next((mark for mark in ";\t|" if mark in line), ",")
        cells = [cell.strip() for cell in split(line.rstrip(delimiter), delimiter)]
        times = []
        if len(cells) > 1 and is_date(date_part(cells[0])) and is_time_of_day(cells[1]):
            times = ["date", "time"]
        elif cells and (is_timestamp(cells[0]) or (len(cells) > 1 and is_unix_time(cells[0]))):
            times = ["time"]
        values = cells[len(times) :]
        if values and all(_VALUE.fullmatch(cell) or cell.lower() in BLANKS for cell in values):
            keys = [*times, *columns][: len(cells)]
            places = {
                name: keys.index(key)
                for name, accepted in headings(options).items()
                for key in map(heading_key, reversed(list(accepted)))
                if key in keys
            }
            if "position" in keys:
                places["position"] = keys.index("position")
            if "count" not in places:
                raise no_count_column(options)
            return Header(number, delimiter, [], places)
    return None


def read_headed_table(
    text: str, names: Names, options: FileOptions, hints: TableHints
) -> tuple[Readings, Table]:
    header = find_header(text, names, lambda places: "count" in places)
    if header is None:
        raise no_count_column(options)
    return read_columns(text, header, options, hints)


def read_columns(
    text: str, header: Header, options: FileOptions, hints: TableHints
) -> tuple[Readings, Table]:
    header = with_id_columns(_without_other_meanings(header))
    table, wearers = read_table(text, header), WearerFilter(options.wearer)
    drop_units(table)
    _join_date_and_time(table)
    notes = drop_footer(table)
    wearers.apply(table)
    notes += wearers.finish()
    marks = {name: decimal_mark(table.columns.get(name, ())) for name in _NUMBER_COLUMNS}
    used = {mark for mark in marks.values() if mark}
    tables_mark = used.pop() if len(used) == 1 else None

    def column(name: str) -> Floats:
        if name in ("off_wrist", "marker", *_LABELS):
            return flags(
                table,
                name,
                any_number=name == "marker",
                words_are_blank=hints.words_are_blank,
                notes=notes,
            )
        return numbers(
            table,
            name,
            options.decimal or marks[name] or tables_mark,
            words_are_blank=hints.words_are_blank or name == "temperature",
            # Devices write -1 for no reading.
            negative_is_blank=name in ("heart_rate", "light", "temperature"),
            notes=None if name in ("count", *_AXES) else notes,
        )

    present = [name for name in HEADINGS if name in table.columns and name not in ("time", "date")]
    readings = Readings(
        {name: column(name) for name in present},
        {name: column(name) for name in _LABELS if name in table.columns},
        notes=notes,
    )
    if wearers.is_found:
        readings.options_used.add("wearer")
    if is_named(header, "time", options.time_column):
        readings.options_used.add("time_column")
    if "stage" in table.columns:
        readings.labels["stage"] = read_stages(table, readings.notes)
    if is_magnitude(options) and "vm" not in table.columns:
        if not all(axis in table.columns for axis in _AXES):
            raise no_count_column(options)
        readings.values["count"] = np.linalg.norm([column(axis) for axis in _AXES], axis=0).round(2)
    if "time" in table.columns:
        readings.stamps = read_timestamps(
            table, "time", options.date_order, hints.default_order, hints.other_dates
        )
        if _is_headed_utc(header):
            np.nan_to_num(readings.stamps.offset, copy=False)
    return readings, table


def is_named(header: Header, name: str, heading: str | None) -> bool:
    """Whether the column `name` is the one with that heading, give or take a unit."""
    if not (heading and header.cells and name in header.places):
        return False
    return heading_key(header.cells[header.places[name]]).startswith(heading_key(heading))


def _without_other_meanings(header: Header) -> Header:
    keys, places = [heading_key(cell) for cell in header.cells], dict(header.places)
    for name in ("light", "heart_rate"):
        others = _OTHER_MEANING_BESIDE.get(keys[places[name]]) if keys and name in places else None
        if others and any(map(others.fullmatch, keys)):
            accepted = {heading_key(heading) for heading in HEADINGS[name]} - {
                keys[places.pop(name)]
            }
            if accepted := accepted & set(keys):
                places[name] = min(map(keys.index, accepted))
    return header._replace(places=places)


def _is_headed_utc(header: Header) -> bool:
    heading = (
        header.cells[header.places["time"]] if header.cells and "time" in header.places else ""
    )
    return bool(re.search(r"utc\W*$", heading, re.IGNORECASE))


def _join_date_and_time(table: Table) -> None:
    """Merge `date` into `time`, and drop a `time` column that only numbers the rows."""
    dates, times = table.columns.pop("date", None), table.columns.get("time")
    if times and re.fullmatch(r"\d{1,4}", times[0]):
        del table.columns["time"]
        times = None
    if dates and not times:
        table.columns["time"] = dates
    elif dates and times and is_time_of_day(times[0]):
        days = {cell: date_part(cell) for cell in dict.fromkeys(dates)}
        pairs = zip(dates, times, strict=True)
        times[:] = (f"{days[day]} {time}" if day and time else "" for day, time in pairs)


def drop_units(table: Table) -> None:
    """Drop rows of units or legends below the headings. They have no digit in a time or a count."""
    if not table.columns.keys() & {"time", "date", "position"}:
        return
    telling = [table.columns.get(name, []) for name in ("time", "date", "position", "count", "x")]
    for _ in range(min(_MAX_UNIT_ROWS, len(table.lines) - 1)):
        if any(re.search(r"\d", cells[0]) for cells in telling if cells):
            return
        del table.lines[0]
        for cells in table.columns.values():
            del cells[0]


def drop_footer(table: Table) -> list[str]:
    """Remove totals and remarks from under the rows, and return a note if there were any."""
    times, dropped = table.columns.get("time", []), 0
    while len(times) > 1 and dropped < _MAX_FOOTER_ROWS and _is_remark(times[-1]):
        table.lines.pop()
        for cells in table.columns.values():
            cells.pop()
        dropped += 1
    return [f"the last {dropped} row(s) have no time, and are left out"] if dropped else []


def _is_remark(cell: str) -> bool:
    return not cell[:1].isdigit() and not is_timestamp(cell)
