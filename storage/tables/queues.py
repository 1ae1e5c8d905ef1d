"""Deferred messages: stored and acknowledged, but not yet scored. Each topic is a queue."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from storage.journal import Db


class Queued(NamedTuple):
    topic: str
    received_at: float  # wall clock
    weight: int  # about how many epochs' worth of work
    pieces: int  # it is scored in this many parts
    payload: bytes
    id: int | None = None


class Queue(NamedTuple):
    topic: str
    pieces_done: int  # of its oldest message


_COLUMNS = ", ".join(Queued._fields)
_LAST_PLACE = "(SELECT coalesce(max(turn), 0) + 1 FROM queues)"


def queued_bytes(db: Db, topics: Iterable[str]) -> tuple[int, dict[str, int]]:
    """The size of all queues together, and of the queue of each of these topics that has one."""
    if not (total := total_bytes(db)):
        return 0, {}
    rows = db.execute(
        "SELECT topic, bytes FROM queues WHERE topic IN (SELECT value FROM json_each(?))",
        (json.dumps(list(topics)),),
    )
    return total, dict(rows)


def count_queued(db: Db) -> int:
    return int(db.execute("SELECT total(messages) FROM queues").fetchone()[0])


def total_bytes(db: Db) -> int:
    return int(db.execute("SELECT total(bytes) FROM queues").fetchone()[0])


def oldest_received_at(db: Db) -> float | None:
    row = db.execute("SELECT received_at FROM queued_messages ORDER BY id LIMIT 1").fetchone()
    return float(row[0]) if row else None


def add(db: Db, messages: Sequence[Queued]) -> None:
    db.executemany(f"INSERT INTO queued_messages ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)", messages)
    db.executemany(
        f"INSERT INTO queues VALUES (?, {_LAST_PLACE}, 1, ?, 0)"
        " ON CONFLICT DO UPDATE SET messages = messages + 1, bytes = bytes + excluded.bytes",
        [(message.topic, _size_of(message.payload)) for message in messages],
    )


def _size_of(payload: bytes) -> int:
    """With room for the row around it, so that empty messages fill a queue too."""
    return len(payload) + 100


def next_queues(db: Db, limit: int) -> list[Queue]:
    rows = db.execute("SELECT topic, pieces_done FROM queues ORDER BY turn LIMIT ?", (limit,))
    return list(map(Queue._make, rows))


def oldest(db: Db, topic: str) -> Iterator[Queued]:
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM queued_messages WHERE topic = ? ORDER BY id",
        (topic,),
    )
    return map(Queued._make, rows)


def are_queued(db: Db, messages: Sequence[Queued]) -> bool:
    query = "SELECT 1 FROM queued_messages WHERE id = ?"
    return all(db.execute(query, (each.id,)).fetchone() for each in messages)


def rotate(db: Db, topic: str, finished: Sequence[Queued], pieces_done: int) -> None:
    """Remove the finished messages, and send the queue to the back."""
    db.executemany("DELETE FROM queued_messages WHERE id = ?", [(each.id,) for each in finished])
    db.execute(
        f"UPDATE queues SET turn = {_LAST_PLACE}, messages = messages - ?, bytes = bytes - ?,"
        " pieces_done = ? WHERE topic = ?",
        (len(finished), sum(_size_of(each.payload) for each in finished), pieces_done, topic),
    )
    db.execute("DELETE FROM queues WHERE topic = ? AND messages <= 0", (topic,))
