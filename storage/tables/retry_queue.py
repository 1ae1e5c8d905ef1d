"""The retry queue: valid messages that a bug, or our own wrong clock, kept from being scored."""

from collections.abc import Iterable

from storage.journal import Db

MAX_MESSAGES = 200_000


def add(db: Db, topic: str, payload: bytes) -> bool:
    """Whether there was room."""
    (span,) = db.execute(
        "SELECT (SELECT max(id) FROM held_messages) - (SELECT min(id) FROM held_messages)"
    ).fetchone()
    if (span or 0) >= MAX_MESSAGES:
        return False
    db.execute("INSERT INTO held_messages (topic, payload) VALUES (?, ?)", (topic, payload))
    return True


def count_messages(db: Db) -> int:
    return int(db.execute("SELECT count(*) FROM held_messages").fetchone()[0])


def list_topics(db: Db) -> list[str]:
    return [topic for (topic,) in db.execute("SELECT DISTINCT topic FROM held_messages")]


def oldest(db: Db, topic: str, limit: int) -> dict[int, bytes]:
    """Payloads by id."""
    query = "SELECT id, payload FROM held_messages WHERE topic = ? ORDER BY id LIMIT ?"
    return dict(db.execute(query, (topic, limit)))


def remove(db: Db, ids: Iterable[int]) -> int:
    """Returns how many were there."""
    return db.executemany("DELETE FROM held_messages WHERE id = ?", zip(ids)).rowcount
