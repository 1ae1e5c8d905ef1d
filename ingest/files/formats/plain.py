"""Any table of times and counts, which includes ActiLife's exports without a header."""

import re

import numpy as np

from ingest.files.cells import map_cells, sensor_value
from ingest.files.columns import (
    TableHints,
    has_times_and_counts,
    headings,
    headless_header,
    no_count_column,
    read_columns,
)
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import Header, UnknownFormatError, find_header
from ingest.files.time_columns import (
    first_columns,
    kind_of,
    marks_epoch_ends,
    read_positions,
    with_time_columns,
)
from stream_scoring.epochs import FEATURE_NAME, MAX_FEATURES
from stream_scoring.errors import InputError
from stream_scoring.operators import Ints

_AXES = ["axis1", "axis2", "axis3"]


def read_plain(text: str, options: FileOptions, *, labels: bool) -> Readings:
    names, is_inferred = headings(options, labels=labels), False
    header = find_header(text, names, has_times_and_counts) or find_header(
        text, names, lambda places: "count" in places
    )
    if header:
        header, is_inferred = with_time_columns(text, header, options)
    else:
        header = _headless(text, options)
    if header is None:
        if not text.strip():
            raise UnknownFormatError("is empty")
        if options.count_column or find_header(text, names, lambda places: "time" in places):
            raise UnknownFormatError(no_count_column(options))
        raise UnknownFormatError(
            "is not a known device's file, and has no header row with the columns time and count"
        )
    features = _feature_places(header)
    header = header._replace(places=header.places | features)
    readings, table = read_columns(text, header, options, TableHints())
    readings.features = {
        name.removeprefix("feature_"): map_cells(table, name, sensor_value, readings.notes)
        for name in features
    }
    readings.default_clock = "follows-dst"
    if "position" in table.columns:
        readings.positions = read_positions(table)
        place = header.places["position"] + 1
        readings.notes.append(f"column {place} is taken to number the epochs, and to show any gaps")
    if readings.stamps and is_inferred and options.start:
        # The times are moved to --start, and keep their gaps.
        wall, offset = readings.stamps
        readings.positions = wall.astype(np.float64) - np.nan_to_num(offset)
        readings.stamps = None
    elif readings.stamps and marks_epoch_ends(header):
        _move_to_epoch_starts(readings.stamps.wall, readings.notes)
    return readings


def _headless(text: str, options: FileOptions) -> Header | None:
    """As ActiLife writes it, unless the first column holds something other than counts."""
    header = headless_header(text, _first_line(text), _AXES, options)
    if header is None:
        return None
    times = len(header.places.keys() & {"date", "time"})
    first, *others = first_columns(text, header)[times:] or [[]]
    if not others:
        return header
    if (kind := kind_of(first)) == "counter" or (kind == "timestamp" and not times):
        leading = "position" if kind == "counter" else "time"
        return headless_header(text, _first_line(text), [leading, *_AXES], options)
    is_constant = len(first) > 2 and len(set(first)) == 1 and first[0].strip("0.,")
    if is_constant and len(set(others[0])) > 1 and not options.count_column:
        raise InputError(
            f"has no headings, and column {times + 1} never changes, so it may be an id; "
            "add a header row that names the column `count`"
        )
    return header


def _move_to_epoch_starts(wall: Ints, notes: list[str]) -> None:
    if len(steps := np.diff(np.unique(wall))):
        wall -= np.sort(steps)[(len(steps) - 1) // 2]
        notes.append("its times are headed as the epochs' ends, and are moved to their starts")


def _feature_places(header: Header) -> dict[str, int]:
    named = {cell.strip().lower(): place for place, cell in enumerate(header.cells)}
    places = {
        name: place
        for name, place in named.items()
        if re.fullmatch(f"feature_{FEATURE_NAME}", name)
    }
    if len(places) > MAX_FEATURES:
        raise InputError(f"has more than the limit of {MAX_FEATURES} feature columns")
    return places


def _first_line(text: str) -> range:
    """A table is headless only if its first line is data; otherwise its headings are unknown."""
    start = text[:1000]
    blank_lines = start[: len(start) - len(start.lstrip())].count("\n")
    return range(blank_lines, blank_lines + 1)
