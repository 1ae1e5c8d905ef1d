"""Nights, rhythms and diary entries in the journal.

A record is stored as a JSON list of its fields' values, which takes a third of the room of an
object. So a new field goes last, with a default. The first release stored objects.
"""

import json
from dataclasses import fields
from typing import Any

from storage.journal import Db
from stream_scoring.daily.records import DiaryEntry, Nap, Night, Record, Rhythm, Usual

_NIGHT_FIELDS = [field.name for field in fields(Night)]


def add_night(db: Db, subject: int, night: Night) -> bool:
    """Returns whether it was added. A night that is already stored is not replaced."""
    values = (subject, night.date, night.final, _dumped(night))
    return db.execute("INSERT OR IGNORE INTO nights VALUES (?, ?, ?, ?)", values).rowcount > 0


def add_rhythm(db: Db, subject: int, rhythm: Rhythm) -> bool:
    values = (subject, rhythm.date, _dumped(rhythm))
    return db.execute("INSERT OR IGNORE INTO rhythms VALUES (?, ?, ?)", values).rowcount > 0


def read_nights(db: Db, subject: int, last: int = -1, until: str = "9999-12-31") -> list[Night]:
    """The `last` dates' nights, oldest first: the final one where it exists."""
    rows = db.execute(
        "SELECT record, max(final) FROM nights WHERE subject = ? AND date <= ?"
        " GROUP BY date ORDER BY date DESC LIMIT ?",
        (subject, until, last),
    ).fetchall()
    return [_night(record) for record, _ in reversed(rows)]


def read_all_nights(db: Db, subject: int) -> list[Night]:
    """Oldest first, with the provisional ones that a final one has replaced."""
    rows = db.execute(
        "SELECT record FROM nights WHERE subject = ? ORDER BY date, final", (subject,)
    )
    return [_night(record) for (record,) in rows]


def read_rhythms(db: Db, subject: int, last: int = -1) -> list[Rhythm]:
    rows = db.execute(
        "SELECT record FROM rhythms WHERE subject = ? ORDER BY date DESC LIMIT ?", (subject, last)
    ).fetchall()
    return [_rhythm(record) for (record,) in reversed(rows)]


def delete_summaries(db: Db, subject: int, from_date: str) -> None:
    for table in ("nights", "rhythms"):
        db.execute(f"DELETE FROM {table} WHERE subject = ? AND date >= ?", (subject, from_date))


def add_diary_entry(db: Db, subject: int, entry: DiaryEntry) -> None:
    """It replaces any entry that it overlaps."""
    db.execute(
        "DELETE FROM diary WHERE subject = ? AND get_up_time > ? AND bed_time < ?",
        (subject, *entry),
    )
    db.execute("INSERT INTO diary VALUES (?, ?, ?)", (subject, *entry))


def delete_diary_entry(db: Db, subject: int, entry: DiaryEntry) -> None:
    db.execute("DELETE FROM diary WHERE subject = ? AND bed_time = ?", (subject, entry.bed_time))


def read_diary(db: Db, subject: int, since: int) -> list[DiaryEntry]:
    rows = db.execute(
        "SELECT bed_time, get_up_time FROM diary WHERE subject = ? AND bed_time >= ?"
        " ORDER BY bed_time",
        (subject, since),
    )
    return [DiaryEntry(*row) for row in rows]


def _dumped(record: Record) -> str:
    return json.dumps(record, default=_values, separators=(",", ":"))


def _values(record: Record) -> list[Any]:
    return list(vars(record).values())


def _night(text: str) -> Night:
    stored = json.loads(text)
    if isinstance(stored, dict):
        return Night.from_stored(stored)
    named = dict(zip(_NIGHT_FIELDS, stored, strict=False))
    named["naps"] = tuple(Nap(*nap) for nap in named["naps"])
    named["usual"] = named["usual"] and Usual(*named["usual"])
    return Night(**named)


def _rhythm(text: str) -> Rhythm:
    stored = json.loads(text)
    return Rhythm.from_stored(stored) if isinstance(stored, dict) else Rhythm(*stored)
