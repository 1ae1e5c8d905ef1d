"""Empatica EmbracePlus: the per-minute files `activity-counts` and `actigraphy-counts`."""

import math

from ingest.files.cells import map_cells
from ingest.files.columns import TableHints, headings, read_headed_table
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import has_headings, heading_key


def is_empatica(head: str) -> bool:
    return has_headings(head, "timestamp_iso", "missing_value_reason")


def read_empatica(text: str, options: FileOptions, *, labels: bool) -> Readings:
    counts = ("activity_counts", "vector_magnitude")
    names = {**headings(options, labels=labels, default_counts=counts)}
    # The Unix time is the one that a spreadsheet rounds.
    names["time"] = (options.time_column or "timestamp_iso",)
    names["reason"] = ("missing_value_reason",)
    readings, table = read_headed_table(text, names, options, TableHints())
    readings.values["off_wrist"] = map_cells(
        table, "reason", lambda reason: 1 if "notworn" in heading_key(reason) else math.nan
    )
    return readings
