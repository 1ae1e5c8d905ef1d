"""A checkpoint of each monitor from each recent week, so that a correction need not redo years."""

from typing import NamedTuple

from storage.journal import Db

_WEEK = 7 * 86_400
KEPT_WEEKS = 7


class PastMonitor(NamedTuple):
    newest: int  # it has read nothing after this
    checkpoint: bytes


def keep_if_first_of_week(db: Db, subject: int, past: PastMonitor) -> None:
    # Staggered by subject, or everyone's would be written in the same hour.
    week = (past.newest + subject * 3600 % _WEEK) // _WEEK
    values = (subject, week, *past)
    if db.execute("INSERT OR IGNORE INTO past_monitors VALUES (?, ?, ?, ?)", values).rowcount:
        db.execute(
            "DELETE FROM past_monitors WHERE subject = ?1 AND week NOT IN"
            " (SELECT week FROM past_monitors WHERE subject = ?1 ORDER BY week DESC LIMIT ?2)",
            (subject, KEPT_WEEKS),
        )


def latest_between(db: Db, subject: int, start: int, end: int) -> PastMonitor | None:
    row = db.execute(
        "SELECT newest, checkpoint FROM past_monitors WHERE subject = ?"
        " AND newest BETWEEN ? AND ? ORDER BY week DESC LIMIT 1",
        (subject, start, end),
    ).fetchone()
    return row and PastMonitor(*row)


def forget_after(db: Db, subject: int, time: int) -> None:
    db.execute("DELETE FROM past_monitors WHERE subject = ? AND newest > ?", (subject, time))
