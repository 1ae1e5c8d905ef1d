"""Nights, rhythms and diary entries in the journal."""

import json

from storage.journal import Db
from stream_scoring.daily.records import DiaryEntry, Night, Rhythm


def add_night(db: Db, subject: int, night: Night) -> bool:
    """Returns whether it was added. A night that is already stored is not replaced."""
    values = (subject, night.date, night.final, json.dumps(night.as_stored()))
    return db.execute("INSERT OR IGNORE INTO nights VALUES (?, ?, ?, ?)", values).rowcount > 0


def add_rhythm(db: Db, subject: int, rhythm: Rhythm) -> bool:
    values = (subject, rhythm.date, json.dumps(rhythm.as_stored()))
    return db.execute("INSERT OR IGNORE INTO rhythms VALUES (?, ?, ?)", values).rowcount > 0


def read_nights(db: Db, subject: int, last: int = -1, until: str = "9999-12-31") -> list[Night]:
    """The `last` dates' nights, oldest first: the final one where it exists."""
    rows = db.execute(
        "SELECT record, max(final) FROM nights WHERE subject = ? AND date <= ?"
        " GROUP BY date ORDER BY date DESC LIMIT ?",
        (subject, until, last),
    ).fetchall()
    return [Night.from_stored(json.loads(record)) for record, _ in reversed(rows)]


def read_all_nights(db: Db, subject: int) -> list[Night]:
    """Oldest first, with the provisional ones that a final one has replaced."""
    rows = db.execute(
        "SELECT record FROM nights WHERE subject = ? ORDER BY date, final", (subject,)
    )
    return [Night.from_stored(json.loads(record)) for (record,) in rows]


def read_rhythms(db: Db, subject: int, last: int = -1) -> list[Rhythm]:
    rows = db.execute(
        "SELECT record FROM rhythms WHERE subject = ? ORDER BY date DESC LIMIT ?", (subject, last)
    ).fetchall()
    return [Rhythm.from_stored(json.loads(record)) for (record,) in reversed(rows)]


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
