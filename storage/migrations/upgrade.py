"""Brings a journal to the present format. A kill at any point leaves it for the next run to finish.

The first transaction changes the schema and the version, so no older release opens a journal that
is half converted.
"""

import logging
import shutil
import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import NamedTuple

from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)

Transaction = Callable[[], AbstractContextManager[sqlite3.Connection]]

_REPORT_SECONDS = 5
# Blocks take up to a quarter of the rows' room, and compacting holds two more copies of them.
_ROOM_SHARE, _ROOM_BYTES = 0.7, 2**24


class Format(NamedTuple):
    application_id: int
    migrations: Sequence[str]
    page_bytes: int


def is_unfinished(db: sqlite3.Connection) -> bool:
    """Format 1's table of epochs is dropped last."""
    return bool(db.execute("SELECT 1 FROM sqlite_schema WHERE name = 'epochs'").fetchone())


def run(db: sqlite3.Connection, path: Path, write: Transaction, target: Format) -> None:
    version = pragma(db, "user_version")
    if version:
        _check_room(db, path)
    with write():
        # Read again: another process may have migrated meanwhile.
        for migration in target.migrations[pragma(db, "user_version") :]:
            for statement in migration.split(";\n"):
                db.execute(statement)
        db.execute(f"PRAGMA application_id = {target.application_id}")
        db.execute(f"PRAGMA user_version = {len(target.migrations)}")
        if not version:
            db.execute("DROP TABLE IF EXISTS epochs")
    if is_unfinished(db):
        _convert(db, path, write, target.page_bytes)


def _check_room(db: sqlite3.Connection, path: Path) -> None:
    needed = _used_bytes(db) * _ROOM_SHARE + _ROOM_BYTES
    if (free := shutil.disk_usage(path.parent).free) < needed:
        raise InputError(
            f"upgrading {path} needs {needed / 1e6:,.0f} MB free on its disk, which has"
            f" {free / 1e6:,.0f} MB. Nothing is lost: make room, and start again"
        )


def _convert(db: sqlite3.Connection, path: Path, write: Transaction, page_bytes: int) -> None:
    from storage.migrations.epoch_rows import convert_some  # needs numpy

    (total,) = db.execute("SELECT count(*) FROM epochs").fetchone()
    done, reported = 0, time.monotonic()
    if total:
        logger.warning("upgrading the journal: %s epochs to convert", f"{total:,}")
    db.execute("PRAGMA secure_delete = OFF")  # compacting leaves none of the freed pages
    while done < total:
        with write():
            converted = convert_some(db)
        done = done + converted if converted else total
        if time.monotonic() > reported + _REPORT_SECONDS:
            logger.warning("upgrading the journal: %d%%", 100 * done // total)
            reported = time.monotonic()
    logger.warning("upgrading the journal: compacting the file")
    _compact(db, path, page_bytes)
    db.execute("PRAGMA secure_delete = ON")
    with write():
        db.execute("DROP TABLE IF EXISTS epochs")
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    logger.warning("the journal is upgraded")


def _compact(db: sqlite3.Connection, path: Path, page_bytes: int) -> None:
    # The working copy is health data, and as large as the journal: it stays on the same disk.
    folder = str(path.parent.resolve()).replace("'", "''")
    db.execute(f"PRAGMA temp_store_directory = '{folder}'")
    try:
        db.execute("VACUUM")
        # Only now: a change of page size copies the whole file, free pages too, to a rollback file.
        if pragma(db, "page_size") != page_bytes and _leave_wal_mode(db):
            db.execute(f"PRAGMA page_size = {page_bytes}")
            db.execute("VACUUM")
    finally:
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA temp_store_directory = ''")


def _leave_wal_mode(db: sqlite3.Connection) -> bool:
    """It cannot while the journal is open elsewhere."""
    with suppress(sqlite3.OperationalError):
        return bool(db.execute("PRAGMA journal_mode = DELETE").fetchone()[0] == "delete")
    return False


def _used_bytes(db: sqlite3.Connection) -> int:
    return (pragma(db, "page_count") - pragma(db, "freelist_count")) * pragma(db, "page_size")


def pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])
