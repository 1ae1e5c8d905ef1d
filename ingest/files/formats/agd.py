"""ActiGraph AGD: an SQLite database with a row for each epoch, in the device's local time."""

import sqlite3

import numpy as np

from ingest.files.columns import is_magnitude, no_count_column
from ingest.files.formats.sqlite import checked_times, column, optional_column, stored_columns
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import heading_key
from ingest.files.timestamps import Timestamps
from stream_scoring.epochs import MAX_COUNT
from stream_scoring.errors import InputError

# Time is in .NET ticks: tenths of a microsecond since the year 1.
_WALL_SECONDS = "(dataTimestamp + 5000000) / 10000000 - 62135596800"
_OTHER_CHANNELS = {"heart_rate": "hr", "light": "lux"}


def is_agd(db: sqlite3.Connection) -> bool:
    return "datatimestamp" in stored_columns(db, "data")


def read_agd(db: sqlite3.Connection, options: FileOptions) -> Readings:
    columns = stored_columns(db, "data")
    wanted = [heading_key(options.count_column or "axis1")]
    axes = ["axis1", "axis2", "axis3"] if is_magnitude(options) else wanted
    if not set(axes) <= columns:
        raise no_count_column(options)
    wall = checked_times(column(db, "data", _WALL_SECONDS))
    counts = np.array([column(db, "data", f'"{axis}"') for axis in axes])
    if ((counts < 0) | (counts > MAX_COUNT / 2)).any():
        raise InputError(f"has counts that are negative, or above {MAX_COUNT / 2:g}")
    values = {"count": np.linalg.norm(counts, axis=0).round(2) if len(axes) > 1 else counts[0]}
    for name, channel in _OTHER_CHANNELS.items():
        if channel in columns:
            values[name] = optional_column(db, "data", channel)
    stamps = Timestamps(wall, np.full(len(wall), np.nan))
    return Readings(values, stamps=stamps, epoch_seconds=_epoch_seconds(db))


def _epoch_seconds(db: sqlite3.Connection) -> int | None:
    if not {"settingname", "settingvalue"} <= stored_columns(db, "settings"):
        return None
    row = db.execute(
        "SELECT settingValue FROM settings WHERE settingName = 'epochlength'"
    ).fetchone()
    return (int(row[0]) or None) if row else None
