"""How far each subject has got, and the checkpoints that carry on from there."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Literal

from storage.journal import Db
from stream_scoring.epochs import State

Checkpoints = Literal["streams", "monitors"]


@dataclass(slots=True)
class Progress:
    """Times are event times, except `deadline`, which is on the service's listening clock."""

    subject: int
    first: int = 0  # the start of the first scored epoch
    newest: int = 0  # the end of the newest epoch
    final_through: int = 0  # on both tracks
    sleep: int = State.MISSING.value  # the newest epoch's provisional states
    rest: int = State.MISSING.value
    warming_up: bool = False
    binned_through: int = 0
    review_final_through: int = 0  # when the monitor is next due
    review_newest: int = 0
    deadline: float | None = None


_FIELDS = [field.name for field in fields(Progress)]
_SELECT = f"SELECT {', '.join(_FIELDS)} FROM progress"


def get_progress(db: Db, subject: int) -> Progress | None:
    row = db.execute(f"{_SELECT} WHERE subject = ?", (subject,)).fetchone()
    return row and Progress(*row)


def all_progress(db: Db) -> dict[int, Progress]:
    return {row[0]: Progress(*row) for row in db.execute(_SELECT)}


def save_progress(db: Db, progress: Iterable[Progress]) -> None:
    db.executemany(
        f"INSERT OR REPLACE INTO progress ({', '.join(_FIELDS)})"
        f" VALUES ({', '.join('?' * len(_FIELDS))})",
        map(attrgetter(*_FIELDS), progress),
    )


def overdue_subjects(db: Db, now: float, limit: int) -> list[int]:
    rows = db.execute(
        "SELECT subject FROM progress WHERE deadline <= ? ORDER BY deadline LIMIT ?", (now, limit)
    )
    return [subject for (subject,) in rows]


def postpone(db: Db, subject: int, deadline: float) -> None:
    db.execute("UPDATE progress SET deadline = ? WHERE subject = ?", (deadline, subject))


def review_everyone(db: Db) -> None:
    """Have every monitor looked at with its next epoch, as after a change of settings."""
    db.execute("UPDATE progress SET review_final_through = 0, review_newest = 0")


def get_checkpoint(db: Db, table: Checkpoints, subject: int) -> bytes | None:
    row = db.execute(f"SELECT checkpoint FROM {table} WHERE subject = ?", (subject,)).fetchone()
    return bytes(row[0]) if row else None


def save_checkpoints(db: Db, table: Checkpoints, checkpoints: Iterable[tuple[int, bytes]]) -> None:
    db.executemany(
        f"INSERT INTO {table} VALUES (?, ?)"
        " ON CONFLICT DO UPDATE SET checkpoint = excluded.checkpoint",
        checkpoints,
    )


def forget(db: Db, subject: int, *tables: Checkpoints | Literal["progress"]) -> None:
    for table in tables:
        db.execute(f"DELETE FROM {table} WHERE subject = ?", (subject,))
