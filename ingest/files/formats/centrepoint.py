"""ActiGraph CentrePoint's epoch file, in which X, Y and Z are counts and Y is axis 1."""

from ingest.files.columns import TableHints, headings, read_headed_table
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import has_headings


def is_centrepoint(head: str) -> bool:
    return has_headings(head, "subject id", "device serial", "timestamp", "y")


def read_centrepoint(text: str, options: FileOptions, *, labels: bool) -> Readings:
    names = dict(headings(options, labels=labels, default_counts=("y",)))
    del names["heart_rate"], names["light"]  # ActiGraph does not support them, and writes zeros
    return read_headed_table(text, names, options, TableHints())[0]
