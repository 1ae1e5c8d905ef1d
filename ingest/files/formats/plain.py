"""Any table of times and counts, which includes ActiLife's exports without a header."""

import re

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
from stream_scoring.epochs import FEATURE_NAME, MAX_FEATURES
from stream_scoring.errors import InputError


def read_plain(text: str, options: FileOptions, *, labels: bool) -> Readings:
    names = headings(options, labels=labels)
    header = (
        find_header(text, names, has_times_and_counts)
        or find_header(text, names, lambda places: "count" in places)
        or headless_header(text, _first_line(text), ["axis1", "axis2", "axis3"], options)
    )
    if header is None:
        if not text.strip():
            raise UnknownFormatError("is empty")
        if find_header(text, names, lambda places: "time" in places):
            raise UnknownFormatError(no_count_column(options))
        raise UnknownFormatError(
            "is not a known device's file, and has no header row with the columns time and count"
        )
    features = _feature_places(header)
    header = header._replace(places=header.places | features)
    readings, table = read_columns(text, header, options, TableHints())
    readings.features = {
        name.removeprefix("feature_"): map_cells(table, name, sensor_value) for name in features
    }
    readings.default_clock = "follows-dst"
    return readings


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
