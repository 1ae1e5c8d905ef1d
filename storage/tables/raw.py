"""Raw samples that are not an epoch yet. Once they are, only the epoch is kept."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from storage.journal import Db
from stream_scoring.raw.samples import Samples


class Chunk(NamedTuple):
    """A raw message, stored until the time of its device's first sample is known."""

    samples: Samples
    epoch_seconds: int


class Slot(NamedTuple):
    """An epoch that is still collecting samples. Once it is complete, `packed` is None."""

    site: str
    device: str
    time: int
    seconds: int
    rate_hz: float
    arrived: float
    packed: bytes | None


def get_origin(db: Db, site: str, device: str) -> float | None:
    row = db.execute(
        "SELECT origin FROM raw_origins WHERE site = ? AND device = ?", (site, device)
    ).fetchone()
    return row[0] if row else None


def set_origin(db: Db, site: str, device: str, origin: float) -> None:
    db.execute("INSERT INTO raw_origins VALUES (?, ?, ?)", (site, device, origin))


def add_chunk(db: Db, site: str, device: str, chunk: Chunk, arrived: float) -> None:
    (start, rate_hz, values), seconds = chunk
    axes, data = values.shape[1], values.astype("<f8").tobytes()
    row = (site, device, start, arrived, rate_hz, seconds, axes, data)
    db.execute("INSERT INTO raw_chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)


def device_with_settled_chunks(db: Db, arrived_before: float) -> tuple[str, str] | None:
    """A device whose stored chunks can be processed: its origin is known, or the wait is over."""
    row = db.execute(
        "SELECT site, device, min(start) FROM raw_chunks c GROUP BY site, device"
        " HAVING arrived <= ?"
        " OR EXISTS (SELECT 1 FROM raw_origins WHERE site = c.site AND device = c.device) LIMIT 1",
        (arrived_before,),
    ).fetchone()
    return (row[0], row[1]) if row else None


def take_chunks(db: Db, site: str, device: str, limit: int) -> list[Chunk]:
    """Remove and return the earliest ones."""
    rows = db.execute(
        "SELECT rowid, start, rate_hz, seconds, axes, samples FROM raw_chunks"
        " WHERE site = ? AND device = ? ORDER BY start LIMIT ?",
        (site, device, limit),
    ).fetchall()
    db.executemany("DELETE FROM raw_chunks WHERE rowid = ?", [row[:1] for row in rows])
    return [_chunk(*row[1:]) for row in rows]


def get_slot(db: Db, site: str, device: str, time: int, seconds: int) -> Slot | None:
    row = db.execute(
        "SELECT * FROM raw_epochs WHERE site = ? AND device = ? AND time = ? AND seconds = ?",
        (site, device, time, seconds),
    ).fetchone()
    return row and Slot(*row)


def save_slot(db: Db, slot: Slot) -> None:
    db.execute("INSERT OR REPLACE INTO raw_epochs VALUES (?, ?, ?, ?, ?, ?, ?)", slot)


def take_expired_slots(db: Db, arrived_before: float, limit: int) -> list[Slot]:
    rows = db.execute(
        "SELECT rowid, * FROM raw_epochs WHERE arrived <= ? ORDER BY arrived LIMIT ?",
        (arrived_before, limit),
    ).fetchall()
    db.executemany("DELETE FROM raw_epochs WHERE rowid = ?", [row[:1] for row in rows])
    return [Slot(*row[1:]) for row in rows]


def chunks_between(db: Db, site: str, device: str, since: int, until: int) -> Iterator[Chunk]:
    rows = db.execute(
        "SELECT start, rate_hz, seconds, axes, samples FROM raw_chunks"
        " WHERE site = ? AND device = ? AND start >= ? AND start < ? ORDER BY start",
        (site, device, since, until),
    )
    return (_chunk(*row) for row in rows)


def open_slots_between(db: Db, site: str, device: str, since: int, until: int) -> list[Slot]:
    rows = db.execute(
        "SELECT * FROM raw_epochs WHERE site = ? AND device = ? AND time >= ? AND time < ?"
        " AND packed IS NOT NULL ORDER BY time",
        (site, device, since, until),
    )
    return [Slot(*row) for row in rows]


def delete_between(db: Db, site: str, device: str, since: int, until: int) -> None:
    for table, time in (("raw_chunks", "start"), ("raw_epochs", "time")):
        db.execute(
            f"DELETE FROM {table} WHERE site = ? AND device = ? AND {time} >= ? AND {time} < ?",
            (site, device, since, until),
        )


def _chunk(start: float, rate_hz: float, seconds: int, axes: int, data: bytes) -> Chunk:
    return Chunk(Samples(start, rate_hz, np.frombuffer(data, "<f8").reshape(-1, axes)), seconds)
