"""What must still go out. An entry is written with its cause, and removed once delivered."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgpack

from storage.journal import Db

BATCH_BYTES = 2**18
# Few enough that dropping them never holds up a batch of messages for long.
_DROPPED_AT_ONCE = 20_000


class Entry(NamedTuple):
    id: int
    payload: Any
    size: int = 0


class Total(NamedTuple):
    entries: int
    bytes: int
    dropped: int  # entries that were given up, since `forget_dropped`
    unwanted_since: float | None  # the uptime at which its receiver was found to be gone


class Refusal(NamedTuple):
    """Something that its receiver will never take. It is set aside as a dead letter."""

    reason: str
    payload: bytes
    items: int = 1  # how many points or notices it stands for


class NotDeliveredError(Exception):
    """A delivery failed, and is worth trying again. The message holds no secret."""

    def __init__(self, message: str, wait_seconds: float = 0, *, postpone: bool = False) -> None:
        """`postpone` lets later entries pass, when the fault may lie with this one alone."""
        super().__init__(message)
        self.wait_seconds, self.postpone = wait_seconds, postpone


class PartlyDeliveredError(Exception):
    """The entries at these places of a batch must wait `until` a time. The rest are done with."""

    def __init__(self, places: set[int], until: int) -> None:
        super().__init__()
        self.places, self.until = places, until


def retry_after_seconds(header: str | None) -> float:
    """What a Retry-After header asks for, up to an hour."""
    return min(int(header), 3600) if header and header.isdecimal() else 0


def enqueue(db: Db, channel: str, payload: object, not_before: int = 0) -> None:
    db.execute(
        "INSERT INTO outbox (channel, not_before, payload) VALUES (?, ?, ?)",
        (channel, not_before, msgpack.packb(payload)),
    )


def due_entries(
    db: Db, channel: str, now: int, limit: int, max_bytes: int = BATCH_BYTES
) -> list[Entry]:
    """The oldest entries that may go now. The last one may pass `max_bytes`."""
    entries = []
    for entry_id, payload in db.execute(
        "SELECT id, payload FROM outbox WHERE channel = ? AND not_before <= ? ORDER BY id LIMIT ?",
        (channel, now, limit),
    ):
        entries.append(Entry(entry_id, msgpack.unpackb(payload), len(payload)))
        max_bytes -= len(payload)
        if max_bytes <= 0:
            break
    return entries


def entries_after(db: Db, channel: str, entry_id: int = 0, limit: int = -1) -> list[Entry]:
    """Oldest first, due or not."""
    rows = db.execute(
        "SELECT id, payload FROM outbox WHERE channel = ? AND id > ? ORDER BY id LIMIT ?",
        (channel, entry_id, limit),
    )
    return [Entry(key, msgpack.unpackb(payload), len(payload)) for key, payload in rows]


def oldest_id(db: Db, channel: str, due_by: int) -> int | None:
    row = db.execute(
        "SELECT id FROM outbox WHERE channel = ? AND not_before <= ? ORDER BY id LIMIT 1",
        (channel, due_by),
    ).fetchone()
    return int(row[0]) if row else None


def newest_id(db: Db) -> int:
    return int(db.execute("SELECT max(id) FROM outbox").fetchone()[0] or 0)


def rewrite(db: Db, entry_id: int, payload: object, not_before: int) -> None:
    db.execute(
        "UPDATE outbox SET payload = ?, not_before = ? WHERE id = ?",
        (msgpack.packb(payload), not_before, entry_id),
    )


def remove(db: Db, entries: Iterable[Entry]) -> None:
    db.executemany("DELETE FROM outbox WHERE id = ?", [(entry.id,) for entry in entries])


def postpone(db: Db, entries: Iterable[Entry], until: int) -> None:
    rows = [(until, entry.id) for entry in entries]
    db.executemany("UPDATE outbox SET not_before = ? WHERE id = ?", rows)


def backlog(db: Db) -> dict[str, int]:
    """The number of waiting entries in each channel that has any."""
    return dict(db.execute("SELECT channel, entries FROM outbox_totals WHERE entries"))


def totals(db: Db) -> dict[str, Total]:
    """Of each channel that has ever had an entry."""
    rows = db.execute(f"SELECT channel, {', '.join(Total._fields)} FROM outbox_totals")
    return {channel: Total(*total) for channel, *total in rows}


def trim(db: Db, channel: str, max_bytes: int) -> int:
    """Give up the oldest entries, and say how many. A large excess takes several calls."""
    excess, doomed = totals(db)[channel].bytes - max_bytes, []
    for entry_id, size in db.execute(
        "SELECT id, length(payload) FROM outbox WHERE channel = ? ORDER BY id LIMIT ?",
        (channel, _DROPPED_AT_ONCE),
    ):
        if excess <= 0:
            break
        doomed.append(Entry(entry_id, None))
        excess -= size
    remove(db, doomed)
    db.execute(
        "UPDATE outbox_totals SET dropped = dropped + ? WHERE channel = ?", (len(doomed), channel)
    )
    return len(doomed)


def forget_dropped(db: Db, channel: str) -> None:
    """What was given up has been sent some other way."""
    db.execute("UPDATE outbox_totals SET dropped = 0 WHERE channel = ?", (channel,))


def set_unwanted(db: Db, channel: str, since: float | None) -> None:
    db.execute("UPDATE outbox_totals SET unwanted_since = ? WHERE channel = ?", (since, channel))
