"""Reads a foreign SQLite file without trusting it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from ingest.files.dates import FIRST_YEAR, LAST_YEAR
from ingest.files.limits import MAX_EPOCHS, check_rows
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats, Ints


@contextmanager
def database(data: bytes) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(":memory:")) as db:
            # Bytes 18 and 19 ask for a write-ahead log, which a database in memory cannot have.
            db.deserialize(data[:18] + b"\1\1" + data[20:])
            db.execute("PRAGMA trusted_schema = OFF")
            db.execute("PRAGMA cell_size_check = ON")
            yield db
    except InputError:
        raise
    except (sqlite3.Error, ValueError, TypeError, MemoryError):
        raise InputError("is an AGD or SQLite file that is damaged or cut short") from None


def stored_columns(db: sqlite3.Connection, table: str) -> set[str]:
    """A table's columns. Empty for a view or generated columns, which could run forever."""
    kinds = db.execute(
        "SELECT type, rootpage > 0 FROM sqlite_master WHERE lower(name) = ?", (table,)
    )
    if kinds.fetchall() != [("table", 1)]:
        return set()
    columns = db.execute(f"PRAGMA table_xinfo({table})").fetchall()
    return set() if any(hidden for *_, hidden in columns) else {row[1].lower() for row in columns}


def column(db: sqlite3.Connection, table: str, expression: str) -> Floats:
    rows = db.execute(f"SELECT {expression} FROM {table} NOT INDEXED LIMIT {MAX_EPOCHS + 1}")
    values = np.array([value for (value,) in rows], np.float64)
    check_rows(len(values))
    return values


def optional_column(db: sqlite3.Connection, table: str, name: str) -> Floats:
    """NaN for a value that is negative or not a number."""
    return column(db, table, f"CASE WHEN {name} BETWEEN 0 AND 1e12 THEN {name} + 0 END")


def checked_times(seconds: Floats) -> Ints:
    years = 1970 + seconds / (365.2425 * 86_400)
    if not ((years >= FIRST_YEAR) & (years < LAST_YEAR + 1)).all():
        raise InputError(f"has times outside the years {FIRST_YEAR} to {LAST_YEAR}")
    return seconds.astype(np.int64)
