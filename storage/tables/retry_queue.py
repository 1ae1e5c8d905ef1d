"""Valid messages that a fault of ours kept from being scored. They are tried again."""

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


def take_oldest(db: Db, topic: str, limit: int) -> list[bytes]:
    """Remove and return a topic's oldest payloads."""
    rows = db.execute(
        "SELECT id, payload FROM held_messages WHERE topic = ? ORDER BY id LIMIT ?", (topic, limit)
    ).fetchall()
    db.executemany("DELETE FROM held_messages WHERE id = ?", [row[:1] for row in rows])
    return [payload for _, payload in rows]
