"""ActiGraph AGD: an SQLite database with a row for each epoch, in the device's local time."""

import sqlite3
from contextlib import closing

import numpy as np

from ingest.files.columns import is_magnitude, no_count_column
from ingest.files.dates import FIRST_YEAR, LAST_YEAR
from ingest.files.limits import MAX_EPOCHS, check_rows
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import heading_key
from ingest.files.timestamps import Timestamps
from stream_scoring.epochs import MAX_COUNT
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats

# Time is in .NET ticks: tenths of a microsecond since the year 1.
_WALL_SECONDS = "(dataTimestamp + 5000000) / 10000000 - 62135596800"
_OTHER_CHANNELS = {"heart_rate": "hr", "light": "lux"}


def read_agd(data: bytes, options: FileOptions) -> Readings:
    try:
        with closing(sqlite3.connect(":memory:")) as db:
            # Bytes 18 and 19 ask for a write-ahead log, which a database in memory cannot have.
            db.deserialize(data[:18] + b"\1\1" + data[20:])
            db.execute("PRAGMA trusted_schema = OFF")
            db.execute("PRAGMA cell_size_check = ON")
            return _read(db, options)
    except InputError:
        raise
    except (sqlite3.Error, ValueError, TypeError, MemoryError):
        raise InputError("is an AGD or SQLite file that is damaged or cut short") from None


def _read(db: sqlite3.Connection, options: FileOptions) -> Readings:
    columns = _stored_columns(db, "data")
    if "datatimestamp" not in columns:
        raise InputError("is an SQLite database, but not an ActiGraph AGD file")
    wanted = [heading_key(options.count_column or "axis1")]
    axes = ["axis1", "axis2", "axis3"] if is_magnitude(options) else wanted
    if not set(axes) <= columns:
        raise no_count_column(options)
    check_rows(
        db.execute(f"SELECT count(*) FROM (SELECT 1 FROM data LIMIT {MAX_EPOCHS + 1})").fetchone()[
            0
        ]
    )

    def column(expression: str) -> Floats:
        rows = db.execute(f"SELECT {expression} FROM data NOT INDEXED LIMIT {MAX_EPOCHS}")
        return np.array([value for (value,) in rows], np.float64)

    wall = column(_WALL_SECONDS)
    years = 1970 + wall / (365.2425 * 86_400)
    if not ((years >= FIRST_YEAR) & (years < LAST_YEAR + 1)).all():
        raise InputError(f"has times outside the years {FIRST_YEAR} to {LAST_YEAR}")
    counts = np.array([column(f'"{axis}"') for axis in axes])
    if ((counts < 0) | (counts > MAX_COUNT / 2)).any():
        raise InputError(f"has counts that are negative, or above {MAX_COUNT / 2:g}")
    values = {"count": np.linalg.norm(counts, axis=0).round(2) if len(axes) > 1 else counts[0]}
    for name, channel in _OTHER_CHANNELS.items():
        if channel in columns:
            readings = column(channel)
            values[name] = np.where((readings >= 0) & (readings <= MAX_COUNT), readings, np.nan)
    stamps = Timestamps(wall.astype(np.int64), np.full(len(wall), np.nan))
    return Readings(values, stamps=stamps, epoch_seconds=_epoch_seconds(db))


def _stored_columns(db: sqlite3.Connection, table: str) -> set[str]:
    """A table's columns. Empty for a view or generated columns, which could run forever."""
    kinds = db.execute(
        "SELECT type, rootpage > 0 FROM sqlite_master WHERE lower(name) = ?", (table,)
    )
    if kinds.fetchall() != [("table", 1)]:
        return set()
    columns = db.execute(f"PRAGMA table_xinfo({table})").fetchall()
    return set() if any(hidden for *_, hidden in columns) else {row[1].lower() for row in columns}


def _epoch_seconds(db: sqlite3.Connection) -> int | None:
    if not {"settingname", "settingvalue"} <= _stored_columns(db, "settings"):
        return None
    row = db.execute(
        "SELECT settingValue FROM settings WHERE settingName = 'epochlength'"
    ).fetchone()
    return (int(row[0]) or None) if row else None
