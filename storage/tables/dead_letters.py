"""The newest rejected messages and refused deliveries, each with its reason."""

import re
from typing import Any, NamedTuple

from storage.journal import Db

MAX_DEAD_LETTERS = 1000
MAX_KEPT_BYTES = 64 * 1024


class DeadLetter(NamedTuple):
    received_at: int
    source: str  # an MQTT topic, or the outbox channel that refused it
    reason: str
    size: int
    payload: bytes

    def as_json(self) -> dict[str, Any]:
        return self._asdict() | {"payload": self.payload.decode(errors="backslashreplace")}


def add_dead_letter(db: Db, now: int, source: str, reason: str, payload: bytes) -> None:
    newest = db.execute(
        "INSERT INTO dead_letters (received_at, source, reason, size, payload)"
        " VALUES (?, ?, ?, ?, ?)",
        (now, source[:300], reason[:500], len(payload), payload[:MAX_KEPT_BYTES]),
    ).lastrowid
    db.execute("DELETE FROM dead_letters WHERE id <= ? - ?", (newest, MAX_DEAD_LETTERS))


def read_dead_letters(db: Db, last: int) -> list[DeadLetter]:
    """Oldest first."""
    rows = db.execute(
        f"SELECT {', '.join(DeadLetter._fields)} FROM dead_letters ORDER BY id DESC LIMIT ?",
        (last,),
    ).fetchall()
    return [DeadLetter(*row) for row in reversed(rows)]


def delete_matching(db: Db, pattern: re.Pattern[bytes]) -> None:
    """Delete those in whose source, reason or payload `pattern` is found."""
    rows = db.execute("SELECT id, source || ' ' || reason || ' ', payload FROM dead_letters")
    found = [(key,) for key, text, payload in rows if pattern.search(text.encode() + payload)]
    db.executemany("DELETE FROM dead_letters WHERE id = ?", found)
