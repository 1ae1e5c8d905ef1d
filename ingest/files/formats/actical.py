"""Philips Actical list export: settings, then a table whose headings take several rows."""

import re

from ingest.files.columns import (
    TableHints,
    headings,
    no_count_column,
    read_columns,
)
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import find_header, heading_key
from ingest.files.time_columns import first_columns
from stream_scoring.errors import InputError

_MAX_HEADER_LINES = 20_000  # hourly and daily statistics may come first


def is_actical(head: str) -> bool:
    return bool(re.search(r"actical\W+list\W+export", head, re.IGNORECASE))


def read_actical(text: str, options: FileOptions, *, labels: bool) -> Readings:
    names = {**headings(options, labels=labels), "number": ("epoch",), "elapsed": ("elapsed",)}
    header = find_header(text, names, lambda at: {"number", "date"} <= set(at), _MAX_HEADER_LINES)
    if header is None:
        raise InputError("is an Actical export without epoch-by-epoch data")
    if "count" not in header.places:
        raise no_count_column(options)
    columns = first_columns(text, header)
    if not options.count_column:
        # A second column headed Activity is the intensity class, and has a legend below it.
        for place, (heading, cells) in enumerate(zip(header.cells, columns, strict=False)):
            if heading_key(heading) == "activity" and "=" not in "".join(cells):
                header.places["count"] = place
                break
    readings, table = read_columns(text, header, options, TableHints())
    # The times have no seconds, whatever the epoch length.
    elapsed = table.columns.get("elapsed", [])[:2]
    if len(elapsed) == 2 and all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in elapsed):
        readings.epoch_seconds = abs(int(elapsed[1]) - int(elapsed[0])) or None
    return readings
