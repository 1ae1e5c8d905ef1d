"""Converts format 1's row for each epoch into format 2's blocks."""

import sqlite3
from itertools import chain

import numpy as np

from storage.encoding import blocks
from storage.encoding.rows import Code, Rows

_ROWS_AT_ONCE = 100 * blocks.MAX_ROWS
# Python reads four columns several times faster than twenty. Each code is stored plus one, in the
# bits given here, so that 0 is none. A float holds all 53 bits of a packed column.
_STATES = {
    "seconds": 7,
    "off_wrist": 2,
    "marker": 2,
    "warming_up": 2,
    "late": 2,
    "provisional": 3,
    "rest_provisional": 3,
    "stage_provisional": 4,
    "final": 3,
    "rest_final": 3,
    "stage_final": 4,
}
_PERMILLES = {
    f"{name}_permille": 10 for name in ("provisional", "rest_provisional", "final", "rest_final")
}
_RANGE = "FROM epochs WHERE subject = ? AND time <= ?"


def convert_some(db: sqlite3.Connection) -> int:
    """Moves the first rows that are left. Returns how many."""
    moved = 0
    while moved < _ROWS_AT_ONCE:
        (subject,) = db.execute("SELECT min(subject) FROM epochs").fetchone()
        if subject is None:
            break
        rows = _first_rows(db, subject)
        for place in range(0, len(rows), blocks.MAX_ROWS):
            summary = blocks.summarised(rows[place : place + blocks.MAX_ROWS])
            db.execute("INSERT INTO epoch_blocks VALUES (NULL, ?, ?, ?, ?, ?)", (subject, *summary))
        db.execute(f"DELETE {_RANGE}", (subject, int(rows.time[-1])))
        moved += len(rows)
    return moved


def _first_rows(db: sqlite3.Connection, subject: int) -> Rows:
    found = db.execute(
        f"SELECT time, coalesce(count, -1), {_packed(_STATES)}, {_packed(_PERMILLES)}"
        " FROM epochs WHERE subject = ? ORDER BY time LIMIT ?",
        (subject, _ROWS_AT_ONCE),
    )
    time, count, *packed = np.fromiter(chain.from_iterable(found), np.float64).reshape(-1, 4).T
    rows = Rows.blank(time.astype(np.int64))
    rows.readings[0] = np.where(count < 0, np.nan, count)
    for widths, column in zip((_STATES, _PERMILLES), packed, strict=True):
        bits = column.astype(np.int64)
        for name, width in widths.items():
            rows.codes[Code[name.upper()]], bits = (bits & 2**width - 1) - 1, bits >> width
    further = db.execute(
        f"SELECT time, heart_rate, light, features {_RANGE}"
        " AND coalesce(heart_rate, light, features) NOT NULL",
        (subject, int(rows.time[-1])),
    ).fetchall()
    if further:
        times, *readings, features = zip(*further, strict=True)
        rows.readings[1:3, rows.time.searchsorted(times)] = np.array(readings, np.float64)
        rows.features = {time: each for time, each in zip(times, features, strict=True) if each}
    return rows


def _packed(widths: dict[str, int]) -> str:
    terms, shift = [], 0
    for name, width in widths.items():
        terms.append(f"(coalesce({name} + 1, 0) << {shift})")
        shift += width
    return " | ".join(terms)
