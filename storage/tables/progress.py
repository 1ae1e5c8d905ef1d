"""Each subject's progress (newest epoch, watermark, offset and timers), and their checkpoints."""

import json
from collections.abc import Iterable, Sequence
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
    watermark: int = 0  # on both tracks
    sleep: int = State.MISSING.value  # the newest epoch's provisional states
    rest: int = State.MISSING.value
    warming_up: bool = False
    binned_through: int = 0
    aggregation_watermark: int = 0  # when the monitor is next due
    aggregation_newest: int = 0
    deadline: float | None = None
    revised_at: int = 0  # changes when the past does, so that caches of it are dropped
    # How far the stream is past its checkpoint. Only `with_offsets` and `save_checkpoints` set it.
    offset: bytes | None = None

    @property
    def is_aggregation_due(self) -> bool:
        return (
            self.watermark >= self.aggregation_watermark or self.newest >= self.aggregation_newest
        )


_FIELDS = [field.name for field in fields(Progress)]
_AGGREGATION_DUE = "final_through >= review_final_through OR newest >= review_newest"
_RENAMED = {  # the stored format keeps its own names for these fields
    "watermark": "final_through",
    "aggregation_watermark": "review_final_through",
    "aggregation_newest": "review_newest",
    "offset": "head",
}
_COLUMNS = [_RENAMED.get(name, name) for name in _FIELDS]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM progress"


def get_progress(db: Db, subject: int) -> Progress | None:
    row = db.execute(f"{_SELECT} WHERE subject = ?", (subject,)).fetchone()
    return row and Progress(*row)


def progress_of(db: Db, subjects: Iterable[int]) -> dict[int, Progress]:
    rows = db.execute(
        f"{_SELECT} WHERE subject IN (SELECT value FROM json_each(?))",
        (json.dumps(list(subjects)),),
    )
    return {row[0]: Progress(*row) for row in rows}


def save_progress(db: Db, progress: Iterable[Progress], *, with_offsets: bool = False) -> None:
    names = _FIELDS if with_offsets else _FIELDS[:-1]
    columns = _COLUMNS[: len(names)]
    updates = ", ".join(f"{name} = excluded.{name}" for name in columns[1:])
    db.executemany(
        f"INSERT INTO progress ({', '.join(columns)}) VALUES ({', '.join('?' * len(names))})"
        f" ON CONFLICT DO UPDATE SET {updates}",
        map(attrgetter(*names), progress),
    )


def overdue_subjects(db: Db, now: float, limit: int) -> list[int]:
    """Without those whose device has messages in a queue, which may be what they wait for."""
    rows = db.execute(
        "SELECT subject FROM progress p WHERE deadline BETWEEN 0 AND ? AND NOT EXISTS ("
        " SELECT 1 FROM assignments a CROSS JOIN queues WHERE a.subject = p.subject AND topic IN ("
        " printf('sleepward/%s/%s/epochs', site, device),"
        " printf('sleepward/%s/%s/raw', site, device))"
        ") ORDER BY deadline LIMIT ?",
        (now, limit),
    )
    return [subject for (subject,) in rows]


def subject_to_warm_up(db: Db) -> int | None:
    """One whose stream is cold, as a negative deadline shows: the same one until it is warm."""
    row = db.execute(
        "SELECT subject FROM progress WHERE deadline < 0 ORDER BY deadline, subject LIMIT 1"
    ).fetchone()
    return row and int(row[0])


def count_to_warm_up(db: Db) -> int:
    return int(db.execute("SELECT count(*) FROM progress WHERE deadline < 0").fetchone()[0])


def subjects_to_aggregate(db: Db, limit: int) -> list[int]:
    """Live alerts and this morning's nights go before final nights and rhythms."""
    rows = db.execute(
        f"SELECT subject FROM progress WHERE {_AGGREGATION_DUE}"
        " ORDER BY newest < review_newest, review_final_through LIMIT ?",
        (limit,),
    )
    return [subject for (subject,) in rows]


def count_to_aggregate(db: Db) -> int:
    return int(db.execute(f"SELECT count(*) FROM progress WHERE {_AGGREGATION_DUE}").fetchone()[0])


def postpone(db: Db, subject: int, deadline: float) -> None:
    db.execute("UPDATE progress SET deadline = ? WHERE subject = ?", (deadline, subject))


def postpone_aggregation(db: Db, subject: int, seconds: int) -> None:
    db.execute(
        "UPDATE progress SET review_final_through = final_through + ?1,"
        " review_newest = newest + ?1 WHERE subject = ?2",
        (seconds, subject),
    )


def keys_after(db: Db, key: int, limit: int) -> list[int]:
    rows = db.execute("SELECT key FROM subjects WHERE key > ? ORDER BY key LIMIT ?", (key, limit))
    return [key for (key,) in rows]


def mark_all_for_aggregation(db: Db) -> None:
    """Have every monitor looked at soon, as after a change of settings."""
    db.execute("UPDATE progress SET review_final_through = 0, review_newest = 0")


def get_checkpoint(db: Db, table: Checkpoints, subject: int) -> bytes | None:
    row = db.execute(f"SELECT checkpoint FROM {table} WHERE subject = ?", (subject,)).fetchone()
    return bytes(row[0]) if row else None


def save_checkpoints(db: Db, table: Checkpoints, checkpoints: Sequence[tuple[int, bytes]]) -> None:
    if table == "streams":
        keys = [(subject,) for subject, _ in checkpoints]
        db.executemany("UPDATE progress SET head = NULL WHERE subject = ?", keys)
    db.executemany(
        f"INSERT INTO {table} VALUES (?, ?)"
        " ON CONFLICT DO UPDATE SET checkpoint = excluded.checkpoint",
        checkpoints,
    )


def forget(db: Db, subject: int, *tables: Checkpoints | Literal["progress"]) -> None:
    if "streams" in tables:
        db.execute("UPDATE progress SET head = NULL WHERE subject = ?", (subject,))
    for table in tables:
        db.execute(f"DELETE FROM {table} WHERE subject = ?", (subject,))
