"""Recent readings of cumulative counters, each kept as the epoch at whose end it was taken."""

import json

from storage.journal import Db
from stream_scoring.epochs import Epoch

_OF_DEVICE = "site = ? AND device = ?"


def add(db: Db, site: str, device: str, reading: Epoch, arrived: float) -> None:
    values = {name: value for name, value in reading._asdict().items() if value is not None}
    db.execute(
        "INSERT INTO counter_readings VALUES (?, ?, ?, ?, ?, ?)",
        (site, device, reading.time, reading.seconds, arrived, json.dumps(values)),
    )


def near(db: Db, site: str, device: str, time: int, seconds: int, slack: int) -> Epoch | None:
    row = db.execute(
        f"SELECT epoch FROM counter_readings WHERE {_OF_DEVICE}"
        " AND time BETWEEN ? AND ? AND seconds = ?",
        (site, device, time - slack, time + slack, seconds),
    ).fetchone()
    return row and _epoch(row[0])


def between(db: Db, site: str, device: str, since: int, until: int) -> list[Epoch]:
    query = f"SELECT epoch FROM counter_readings WHERE {_OF_DEVICE} AND time >= ? AND time < ?"
    return [_epoch(text) for (text,) in db.execute(query, (site, device, since, until))]


def delete_between(db: Db, site: str, device: str, since: int, until: int) -> None:
    query = f"DELETE FROM counter_readings WHERE {_OF_DEVICE} AND time >= ? AND time < ?"
    db.execute(query, (site, device, since, until))


def delete_arrived_before(db: Db, site: str, device: str, arrived: float) -> None:
    """Spares the device's latest reading, which its next one needs however late that comes."""
    db.execute(
        f"DELETE FROM counter_readings INDEXED BY counter_readings_by_age WHERE {_OF_DEVICE}"
        f" AND arrived < ? AND time < (SELECT max(time) FROM counter_readings WHERE {_OF_DEVICE})",
        (site, device, arrived, site, device),
    )


def delete_older_than(db: Db, time: int) -> None:
    db.execute("DELETE FROM counter_readings WHERE time < ?", (time,))


def _epoch(text: str) -> Epoch:
    return Epoch(**{"count": None} | json.loads(text))
