"""A journal's file as a cluster keeps it: a copy that records its position in the log."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from storage.journal import Db


class Position(NamedTuple):
    """The last message of a log entry. The id tells it from that of another cluster's log."""

    sequence: int = 0
    id: str = ""


def connect(path: Path) -> Db:
    db = sqlite3.connect(path, timeout=60, isolation_level=None, check_same_thread=False)
    configure(db)
    return db


def configure(db: Db) -> None:
    # The log is what must survive a power cut. The copy need only stay consistent.
    db.execute("PRAGMA synchronous = NORMAL")
    db.execute("PRAGMA secure_delete = ON")


@contextmanager
def transaction(db: Db) -> Iterator[Db]:
    with db:
        db.execute("BEGIN IMMEDIATE")
        yield db


def save_as(source: Path, target: Path) -> None:
    """One consistent state, even while the source is written to."""
    target.unlink(missing_ok=True)
    target.touch(mode=0o600)
    with closing(connect(source)) as db, closing(connect(target)) as saved:
        db.backup(saved)


def empty_wal(db: Db) -> None:
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def format_of(db: Db) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def schema_version(db: Db) -> int:
    return int(db.execute("PRAGMA schema_version").fetchone()[0])


def position_of(db: Db) -> Position:
    if not db.execute("SELECT 1 FROM sqlite_schema WHERE name = 'cluster_position'").fetchone():
        return Position()
    return Position(*db.execute("SELECT sequence, id FROM cluster_position").fetchone() or ())


def set_position(db: Db, position: Position) -> None:
    db.execute("CREATE TABLE IF NOT EXISTS cluster_position (sequence, id)")
    db.execute("REPLACE INTO cluster_position (rowid, sequence, id) VALUES (1, ?, ?)", position)


def drop_position(db: Db) -> None:
    db.execute("DROP TABLE cluster_position")
