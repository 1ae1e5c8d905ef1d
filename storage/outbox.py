"""What must still go out. An entry is written with its cause, and removed once delivered."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgpack

from storage.journal import Db


class Entry(NamedTuple):
    id: int
    payload: Any


class Refusal(NamedTuple):
    """Something that its receiver will never take. It is set aside as a dead letter."""

    reason: str
    payload: bytes


class NotDeliveredError(Exception):
    """A delivery failed, and is worth trying again. The message holds no secret."""

    def __init__(self, message: str, wait_seconds: float = 0, *, step_aside: bool = False) -> None:
        """`step_aside` lets later entries pass, when the fault may lie with this one alone."""
        super().__init__(message)
        self.wait_seconds, self.step_aside = wait_seconds, step_aside


def retry_after_seconds(header: str | None) -> float:
    """What a Retry-After header asks for, up to an hour."""
    return min(int(header), 3600) if header and header.isdecimal() else 0


def enqueue(db: Db, channel: str, payload: object, not_before: int = 0) -> None:
    db.execute(
        "INSERT INTO outbox (channel, not_before, payload) VALUES (?, ?, ?)",
        (channel, not_before, msgpack.packb(payload)),
    )


def due_entries(db: Db, channel: str, now: int, limit: int, max_bytes: int = 2**18) -> list[Entry]:
    """The oldest entries that may go now. The last one may pass `max_bytes`."""
    entries = []
    for entry_id, payload in db.execute(
        "SELECT id, payload FROM outbox WHERE channel = ? AND not_before <= ? ORDER BY id LIMIT ?",
        (channel, now, limit),
    ):
        entries.append(Entry(entry_id, msgpack.unpackb(payload)))
        max_bytes -= len(payload)
        if max_bytes <= 0:
            break
    return entries


def remove(db: Db, entries: Iterable[Entry]) -> None:
    db.executemany("DELETE FROM outbox WHERE id = ?", [(entry.id,) for entry in entries])


def postpone(db: Db, entries: Iterable[Entry], until: int) -> None:
    rows = [(until, entry.id) for entry in entries]
    db.executemany("UPDATE outbox SET not_before = ? WHERE id = ?", rows)


def backlog(db: Db) -> dict[str, int]:
    """The number of waiting entries in each channel that has any."""
    return dict(db.execute("SELECT channel, count(*) FROM outbox GROUP BY channel"))
