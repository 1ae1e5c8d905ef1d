"""Which tables hold a subject's data, and its erasure. A test fails for a table not listed here."""

import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import msgpack

from storage import backups
from storage.journal import Db
from storage.tables import epoch_log
from storage.tables.alerts import delete_alerts, list_alerts

# Rows under the subject's key. Their blocks are too many for one transaction.
EPOCHS = ("epoch_log", "epoch_blocks")
BY_KEY = (
    *("progress", "streams", "monitors", "diary", "nights", "rhythms", "rescores", "pruned"),
    *("away", "excluded_nights", "past_monitors", "care_events"),
)
# These hold ids or names as text, and erasure has a step for each.
BY_NAME = (
    *("alert_notes", "announcements"),
    *("subjects", "alerts", "audit", "devices", "assignments", "influx_repairs", "erasures"),
    *("raw_origins", "raw_chunks", "raw_epochs", "held_messages", "dead_letters", "outbox"),
    "counter_readings",
    "home_assistant",
)
# Devices' credentials and queued messages. Erasure waits until those messages are processed.
BY_DEVICE = ("credentials", "queues", "queued_messages")
IMPERSONAL = (
    *("meta", "counters", "silent_sites", "outbox_totals", "erased_spans"),
    *("users", "tokens", "sessions"),
)


MessageTable = Literal["held_messages", "queued_messages"]


def delete_subject(db: Db, key: int) -> None:
    """Delete the rows stored under the subject's key, except blocks. The key is never reused."""
    epoch_log.delete_of(db, key)
    for table in BY_KEY:
        db.execute(f"DELETE FROM {table} WHERE subject = ?", (key,))
    db.execute("DELETE FROM assignments WHERE subject = ?", (key,))
    db.execute("DELETE FROM meta WHERE key = ?", (f"review_owed:{key}",))
    ids = db.execute("DELETE FROM subjects WHERE key = ? RETURNING site, id", (key,)).fetchall()
    for site, subject_id in ids:
        delete_alerts(db, [alert.id for alert in list_alerts(db, site, subject_id)])


def delete_device(db: Db, site: str, device: str) -> None:
    db.execute("DELETE FROM devices WHERE site = ? AND id = ?", (site, device))
    for table in ("raw_origins", "raw_chunks", "raw_epochs", "counter_readings"):
        db.execute(f"DELETE FROM {table} WHERE site = ? AND device = ?", (site, device))


def tables(db: Db) -> set[str]:
    rows = db.execute("SELECT name FROM sqlite_schema WHERE type = 'table'")
    return {name for (name,) in rows if not name.startswith("sqlite_")}


def rewrite_table(db: Db, table: str) -> None:
    """Copy a table's rows to new pages, so that no deleted data stays in the file.

    `secure_delete` zeroes a deleted row and a freed page, but not the stale copies that SQLite
    leaves in a page's unused space when it moves a row.
    """
    triggers = db.execute(
        "SELECT name, sql FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = ?", (table,)
    ).fetchall()
    for name, _ in triggers:
        db.execute(f"DROP TRIGGER {name}")
    db.execute(f"CREATE TEMP TABLE kept AS SELECT * FROM {table}")
    db.execute(f"DELETE FROM {table}")
    db.execute(f"INSERT INTO {table} SELECT * FROM temp.kept")
    db.execute("DROP TABLE temp.kept")
    for _, sql in triggers:
        db.execute(sql)


def truncate_wal(journal: Path, seconds: float) -> bool:
    """Empty the write-ahead log, which holds old versions of pages. A long reader prevents it."""
    deadline = time.monotonic() + seconds
    with backups.connect(journal) as db:
        db.execute("PRAGMA busy_timeout = 200")  # writers wait while this does
        while True:
            try:
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
                if not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                    return True
            except sqlite3.OperationalError as error:
                if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                    raise
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.3)


def is_clear_pending(db: Db, channel: str, topic: str) -> bool:
    """Whether the outbox holds the empty message that clears the topic's retained message."""
    payload = msgpack.packb((topic, b"", True))
    query = "SELECT 1 FROM outbox WHERE channel = ? AND payload = ?"
    return db.execute(query, (channel, payload)).fetchone() is not None


def has_queued(db: Db, topic: str, received_by: float) -> bool:
    query = "SELECT 1 FROM queued_messages WHERE topic = ? AND received_at <= ?"
    return db.execute(query, (topic, received_by)).fetchone() is not None


def waiting_messages(db: Db, table: MessageTable, topic: str) -> Iterator[tuple[int, bytes]]:
    """(id, payload), oldest first. The caller may change the table while it iterates."""
    ids = db.execute(f"SELECT id FROM {table} WHERE topic = ? ORDER BY id", (topic,))
    for (key,) in ids.fetchall():
        yield db.execute(f"SELECT id, payload FROM {table} WHERE id = ?", (key,)).fetchone()


def delete_from_retry_queue(db: Db, message_id: int) -> None:
    db.execute("DELETE FROM held_messages WHERE id = ?", (message_id,))
