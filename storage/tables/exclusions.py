"""The spans in which a resident was away, and the nights that staff have excluded."""

from collections.abc import Iterable

from storage.journal import Db
from stream_scoring.daily.exclusions import Exclusions
from stream_scoring.daily.spans import Span


def read_exclusions(db: Db, subject: int) -> Exclusions:
    return Exclusions(away_spans(db, subject), excluded_nights(db, subject))


def away_spans(db: Db, subject: int) -> list[Span]:
    """Oldest first. One without a known end lasts until `END_OF_TIME`."""
    rows = db.execute("SELECT since, until FROM away WHERE subject = ? ORDER BY since", (subject,))
    return [Span(*row) for row in rows]


def replace_away_spans(db: Db, subject: int, spans: Iterable[Span]) -> None:
    db.execute("DELETE FROM away WHERE subject = ?", (subject,))
    db.executemany("INSERT INTO away VALUES (?, ?, ?)", [(subject, *span) for span in spans])


def due_back(db: Db, now: int) -> list[int]:
    """The subjects who are still marked as away, though their span has ended."""
    rows = db.execute(
        "SELECT key FROM subjects CROSS JOIN away ON subject = key AND since = away_since"
        " WHERE away_since IS NOT NULL AND until <= ?",
        (now,),
    )
    return [key for (key,) in rows]


def excluded_nights(db: Db, subject: int) -> list[str]:
    rows = db.execute(
        "SELECT date FROM excluded_nights WHERE subject = ? ORDER BY date", (subject,)
    )
    return [date for (date,) in rows]


def set_excluded(db: Db, subject: int, date: str, is_excluded: bool) -> None:
    db.execute("DELETE FROM excluded_nights WHERE subject = ? AND date = ?", (subject, date))
    if is_excluded:
        db.execute("INSERT INTO excluded_nights VALUES (?, ?)", (subject, date))
