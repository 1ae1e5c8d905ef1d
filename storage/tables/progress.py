"""Each subject's progress (newest epoch, watermark, offset and timers), and their checkpoints."""

import json
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Literal

from storage.encoding.log_entries import Entry
from storage.journal import Db
from storage.tables import epoch_log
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
    deadline: float | None = None
    offset: bytes | None = None  # how far the stream is past its checkpoint
    logged: int = 0  # epochs since their last regular fold
    first_batch: int = 0  # of their log entries that are not folded yet; 0 if there are none
    last_batch: int = 0  # no entry of theirs is newer
    aggregation_watermark: int = 0  # when the monitor is next due
    aggregation_newest: int = 0
    revised_at: int = 0  # changes when the past does, so that caches of it are dropped

    @property
    def is_aggregation_due(self) -> bool:
        return (
            self.watermark >= self.aggregation_watermark or self.newest >= self.aggregation_newest
        )


_FIELDS = [field.name for field in fields(Progress)]
_LOGGED = slice(_FIELDS.index("newest"), _FIELDS.index("last_batch") + 1)
_AGGREGATION_DUE = "final_through >= review_final_through OR newest >= review_newest"
_RENAMED = {  # the stored format keeps its own names for these fields
    "watermark": "final_through",
    "aggregation_watermark": "review_final_through",
    "aggregation_newest": "review_newest",
    "offset": "head",
}
_COLUMNS = [_RENAMED.get(name, name) for name in _FIELDS]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM progress"
_values, _logged_values = attrgetter(*_FIELDS), attrgetter(*_FIELDS[_LOGGED])


def get_progress(db: Db, subject: int) -> Progress | None:
    return progress_of(db, [subject]).get(subject)


def progress_of(db: Db, subjects: Collection[int]) -> dict[int, Progress]:
    """From the table, or from the log's tail where that is newer."""
    query = f"{_SELECT} WHERE subject IN (SELECT value FROM json_each(?))"
    in_tail, found = epoch_log.newest_in_tail(db, subjects), {}
    before, after = _LOGGED.start, _LOGGED.stop
    for row in db.execute(query, (json.dumps(list(subjects)),)):
        if (newer := in_tail.get(row[0])) and newer[-1] > row[after - 1]:
            row = (*row[:before], *newer, *row[after:])
        found[row[0]] = Progress(*row)
    return found


def log_progress(db: Db, entries: Iterable[tuple[Progress, Entry]]) -> None:
    """Append new states and the progress after them. The table does not see it for a minute, so
    also `save_progress` where a subject is new, or a job must find them sooner than it would.
    """
    batch, appended = epoch_log.extent(db).last_batch + 1, []
    for progress, entry in sorted(entries, key=lambda pair: pair[0].subject):
        previous = progress.first_batch and progress.last_batch
        progress.first_batch, progress.last_batch = progress.first_batch or batch, batch
        appended.append((progress.subject, previous, _logged_values(progress), entry))
    if appended:
        epoch_log.append(db, appended)


def save_progress(db: Db, progress: Sequence[Progress], *, with_offsets: bool = False) -> None:
    """The links into the log stay as they are, and so does the offset unless it is asked for."""
    if not progress:
        return
    take_in_tail(db, [each.subject for each in progress])
    kept = {"subject", "first_batch", "last_batch", *(() if with_offsets else ("head", "logged"))}
    updates = ", ".join(f"{name} = excluded.{name}" for name in _COLUMNS if name not in kept)
    # A new row must not take an entry from before its subject was forgotten for newer.
    last_batch = f"max(?, {epoch_log.extent(db).last_batch})"
    slots = ", ".join(last_batch if name == "last_batch" else "?" for name in _COLUMNS)
    db.executemany(
        f"INSERT INTO progress ({', '.join(_COLUMNS)}) VALUES ({slots})"
        f" ON CONFLICT DO UPDATE SET {updates}",
        map(_values, progress),
    )


def take_in_tail(db: Db, subjects: Collection[int]) -> None:
    """Bring their rows up to date with the log."""
    in_tail, names = epoch_log.newest_in_tail(db, subjects), _COLUMNS[_LOGGED]
    updates = ", ".join(f"{name} = ?{place}" for place, name in enumerate(names, start=2))
    db.executemany(
        f"UPDATE progress SET {updates} WHERE subject = ?1 AND last_batch < ?{len(names) + 1}",
        [(subject, *in_tail[subject]) for subject in subjects if subject in in_tail],
    )


def mark_folded(db: Db, subject: int) -> None:
    take_in_tail(db, [subject])
    db.execute("UPDATE progress SET first_batch = 0 WHERE subject = ?", (subject,))


def unfolded_subjects(
    db: Db, *, quiet_after: int = 0, unfolded_since: int, limit: int = -1
) -> list[int]:
    """Those with entries to fold, as far as the table knows. Either none is newer than the batch
    `quiet_after`, or one is as old as the batch `unfolded_since`.
    """
    rows = db.execute(
        "SELECT subject FROM progress"
        " WHERE first_batch AND (last_batch <= ? OR first_batch <= ?) LIMIT ?",
        (quiet_after, unfolded_since, limit),
    )
    return [subject for (subject,) in rows]


def first_unfolded_batch(db: Db) -> int | None:
    """As far as the table knows."""
    (batch,) = db.execute("SELECT min(first_batch) FROM progress WHERE first_batch").fetchone()
    return None if batch is None else int(batch)


def clear_offset(db: Db, subject: int) -> None:
    take_in_tail(db, [subject])
    db.execute("UPDATE progress SET head = NULL WHERE subject = ?", (subject,))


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
    take_in_tail(db, [subject])
    db.execute("UPDATE progress SET deadline = ? WHERE subject = ?", (deadline, subject))


def postpone_aggregation(db: Db, subject: int, seconds: int) -> None:
    take_in_tail(db, [subject])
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
    db.executemany(
        f"INSERT INTO {table} VALUES (?, ?)"
        " ON CONFLICT DO UPDATE SET checkpoint = excluded.checkpoint",
        checkpoints,
    )


def forget(db: Db, subject: int, *tables: Checkpoints | Literal["progress"]) -> None:
    if "streams" in tables:
        clear_offset(db, subject)
    for table in tables:
        db.execute(f"DELETE FROM {table} WHERE subject = ?", (subject,))
