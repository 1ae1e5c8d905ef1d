"""Condor ActTrust: a table with PIM, TAT and ZCM, under an optional report header."""

import re

import numpy as np

from ingest.files.cells import numbers
from ingest.files.columns import (
    TableHints,
    has_times_and_counts,
    headings,
    no_count_column,
    read_columns,
)
from ingest.files.options import FileOptions
from ingest.files.readings import Readings, no_time_column
from ingest.files.table import find_header
from stream_scoring.errors import InputError

_OFF_WRIST_STATE = 4


def is_acttrust(head: str) -> bool:
    lower = head.lower()
    has_its_headings = "ext temperature" in lower and re.search(r"\b(pim|tat|zcm)\b", lower)
    return "condor instruments report" in lower or bool(has_its_headings)


def read_acttrust(text: str, options: FileOptions, *, labels: bool) -> Readings:
    names = {**headings(options, labels=labels), "marker": ("event",), "state": ("state",)}
    header = find_header(text, names, has_times_and_counts)
    if header is None:
        if find_header(text, names, lambda places: "marker" in places):
            has_counts = find_header(text, names, lambda places: "count" in places)
            raise no_time_column(options) if has_counts else no_count_column(options)
        raise InputError("is an ActTrust report that is cut short before its table")
    readings, table = read_columns(text, header, options, TableHints(default_order="dmy"))
    if interval := re.search(r"\bINTERVAL *: *(\d{1,4})\b", text[:8192], re.IGNORECASE):
        readings.epoch_seconds = int(interval[1]) or None
    if "state" in table.columns:
        states = numbers(table, "state", "point", negative_is_blank=True, notes=readings.notes)
        # Someone marks the state afterwards in ActStudio, so an unmarked row may be unworn too.
        readings.values["off_wrist"] = np.where(states == _OFF_WRIST_STATE, 1, np.nan)
    return readings
