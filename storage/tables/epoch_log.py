"""The log: new states in order of arrival, so that a batch is one append however many it holds.

An entry has one subject's new epochs and finals, their progress after them, and a link to their
previous entry. The links end where the entries were last folded into blocks. The table `progress`
says which entry is a subject's newest, except in the log's *tail*, which it has yet to take in.
"""

import json
import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from storage.encoding.log_entries import Entry
from storage.journal import Db, get_meta, memory_of, set_meta

_SUBJECT_BITS = 28
_SUBJECT_MASK = 2**_SUBJECT_BITS - 1
# What an entry repeats of `progress`.
COLUMNS = (
    *("newest", "final_through", "sleep", "rest", "warming_up", "binned_through", "deadline"),
    *("head", "logged", "first_batch"),
)
_NEWEST = f"id & {_SUBJECT_MASK}, {', '.join(COLUMNS)}, id >> {_SUBJECT_BITS}"
_BATCHES_NEWEST_FIRST = f"""WITH RECURSIVE batches (base) AS (
    SELECT :last << {_SUBJECT_BITS} UNION ALL
    SELECT base - {_SUBJECT_MASK + 1} FROM batches WHERE base >> {_SUBJECT_BITS} > :after + 1)"""

Values = tuple[Any, ...]  # COLUMNS, then the entry's batch


class Extent(NamedTuple):
    last_batch: int = 0
    tail_after: int = 0  # `progress` has taken in this batch, and all before it
    version: int = 0  # random, so that a copy in memory notices a rollback or another writer


@dataclass
class _Tail:
    """The newest entry of each subject in the tail. Only a connection that appends keeps one."""

    version: int | None = None
    newest: dict[int, Values] = field(default_factory=dict)


def extent(db: Db) -> Extent:
    return Extent(*json.loads(get_meta(db, "epoch_log") or "[]"))


def append(db: Db, entries: Sequence[tuple[int, int, Values, Entry]]) -> None:
    """Each is a subject, the batch of its previous entry or 0, its values and its states.

    They are in order of subject, and all of the batch after `extent`'s last.
    """
    tail, before = _tail(db), extent(db)
    batch = before.last_batch + 1
    base = batch << _SUBJECT_BITS
    rows = [
        (base | subject, previous and batch - previous, *values[:-1], *entry)
        for subject, previous, values, entry in entries
    ]
    _set_extent(db, tail, before._replace(last_batch=batch))
    db.executemany(f"INSERT INTO epoch_log VALUES ({', '.join('?' * len(rows[0]))})", rows)
    tail.newest.update((subject, values) for subject, _, values, _ in entries)


def newest_in_tail(db: Db, subjects: Collection[int]) -> dict[int, Values]:
    """May hold other subjects too, and entries that `progress` has taken in or moved past."""
    now, tail = extent(db), memory_of(db, _Tail)
    if tail.version == now.version:
        return tail.newest
    if now.last_batch == now.tail_after:
        return {}
    query = f"""{_BATCHES_NEWEST_FIRST} SELECT {_NEWEST} FROM batches
        CROSS JOIN epoch_log ON id = base | :subject LIMIT 1"""
    span = {"last": now.last_batch, "after": now.tail_after}
    rows = (db.execute(query, span | {"subject": subject}).fetchone() for subject in subjects)
    return {row[0]: row[1:] for row in rows if row}


def whole_tail(db: Db) -> dict[int, Values]:
    return _tail(db).newest


def shorten_tail(db: Db, through_batch: int) -> None:
    """`progress` has taken in everything up to that batch."""
    tail = _tail(db)
    _set_extent(db, tail, extent(db)._replace(tail_after=through_batch))
    tail.newest = {key: values for key, values in tail.newest.items() if values[-1] > through_batch}


def read_entries(db: Db, subject: int, last_batch: int, since: int) -> list[Entry]:
    """Oldest first, back to the last fold, without older ones that lie wholly before `since`."""
    rows = db.execute(
        f"""WITH RECURSIVE chain AS (
            SELECT id, batches_back, epochs, finals, extras FROM epoch_log
            WHERE id = :id AND newest > :since
            UNION ALL
            SELECT l.id, l.batches_back, l.epochs, l.finals, l.extras FROM chain JOIN epoch_log l
            ON l.id = chain.id - (chain.batches_back << {_SUBJECT_BITS})
            WHERE chain.batches_back AND l.newest > :since
        ) SELECT epochs, finals, extras FROM chain""",
        {"id": last_batch << _SUBJECT_BITS | subject, "since": since},
    ).fetchall()
    return rows[::-1]


def delete_before(db: Db, batch: int, limit: int) -> int:
    """Deletes up to `limit` entries, which must all be folded. Returns how many."""
    end = min(batch, extent(db).tail_after + 1) << _SUBJECT_BITS
    beyond = "SELECT id FROM epoch_log ORDER BY id LIMIT 1 OFFSET :limit"
    query = f"DELETE FROM epoch_log WHERE id < min(:end, coalesce(({beyond}), :end))"
    return db.execute(query, {"end": end, "limit": limit}).rowcount


def delete_of(db: Db, subject: int) -> None:
    """Every entry of theirs, folded or not. It looks in each batch, so it is for rare use."""
    if first := db.execute("SELECT min(id) FROM epoch_log").fetchone()[0]:
        ids = f"{_BATCHES_NEWEST_FIRST} SELECT base | :subject FROM batches"
        span = {"last": extent(db).last_batch, "after": (first >> _SUBJECT_BITS) - 1}
        db.execute(f"DELETE FROM epoch_log WHERE id IN ({ids})", span | {"subject": subject})


def _tail(db: Db) -> _Tail:
    now, tail = extent(db), memory_of(db, _Tail)
    if tail.version != now.version:
        query = f"SELECT {_NEWEST} FROM epoch_log WHERE id >= ? ORDER BY id"
        rows = db.execute(query, ((now.tail_after + 1) << _SUBJECT_BITS,))
        tail.newest, tail.version = {row[0]: row[1:] for row in rows}, now.version
    return tail


def _set_extent(db: Db, tail: _Tail, new: Extent) -> None:
    tail.version = secrets.randbits(62)
    set_meta(db, "epoch_log", json.dumps(new._replace(version=tail.version)))
