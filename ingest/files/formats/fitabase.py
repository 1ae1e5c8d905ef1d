"""Fitabase's minute files of Fitbit data, narrow or wide. A Fitbit gives no activity count."""

from dataclasses import replace

import numpy as np

from ingest.files.cells import decimal_mark, numbers
from ingest.files.columns import TableHints, no_count_column, read_columns
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import find_header, has_headings, heading_key
from ingest.files.timestamps import Timestamps
from stream_scoring.errors import InputError

# Best first. Calories are left out: at rest they depend on the wearer's weight.
_MEASURES = {"mets": "METs above rest", "met": "METs above rest", "intensity": "intensity levels"}
_MEASURES |= {"steps": "steps"}
_METS_AT_REST = 10  # Fitabase writes ten times the METs


def is_fitabase(head: str) -> bool:
    return has_headings(head, "ActivityMinute") or has_headings(head, "ActivityHour")


def read_fitabase(text: str, options: FileOptions) -> Readings:
    header = find_header(text, {"time": ("ActivityMinute", "ActivityHour")}, bool)
    assert header is not None
    keys = {heading_key(cell): place for place, cell in enumerate(header.cells)}
    minutes = [""] if "activityminute" in keys else [f"{minute:02}" for minute in range(60)]
    wanted = [heading_key(options.count_column)] if options.count_column else list(_MEASURES)
    measure = next((key for key in wanted if all(key + end in keys for end in minutes)), None)
    if measure is None:
        if options.count_column:
            raise no_count_column(options)
        raise InputError("is a Fitabase file without METs, intensities or steps for each minute")
    places = {f"{measure} {end or 'value'}": keys[measure + end] for end in minutes}
    header = header._replace(places=header.places | places)
    readings, table = read_columns(text, header, options, TableHints("mdy"))
    mark = options.decimal or decimal_mark(cell for name in places for cell in table.columns[name])
    counts = np.column_stack([numbers(table, name, mark) for name in places]).ravel()
    if measure in ("mets", "met"):
        # A count must be zero at rest. No living wearer has 0 METs, so that is no data.
        counts = np.where(counts > 0, np.maximum(counts - _METS_AT_REST, 0), np.nan)
    if readings.stamps is None:
        raise InputError("is a Fitabase file without times")
    wall = (readings.stamps.wall[:, None] + 60 * np.arange(len(minutes))).ravel()
    readings.notes.append(
        f"a Fitbit gives no activity count, so its {_MEASURES.get(measure, 'values')} are used; "
        "sitting still may be scored as sleep"
    )
    return replace(
        readings,
        values={"count": counts},
        stamps=Timestamps(wall, readings.stamps.offset.repeat(len(minutes))),
        is_local_time=True,
    )
