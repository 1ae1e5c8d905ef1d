"""A journal as one file of its own: copying it out, checking it, and putting it back."""

import fcntl
import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from storage.journal import APPLICATION_ID, Db, set_meta
from storage.migrations import MIGRATIONS
from stream_scoring.errors import ConflictError, InputError

_MAGIC = b"SQLite format 3\0"
_SIDE_FILES = ("-wal", "-shm", "-journal")


def connect(path: Path, mode: str = "rw") -> closing[Db]:
    """Open a journal file without creating or migrating it."""
    uri = f"{path.resolve().as_uri()}?mode={mode}"
    return closing(sqlite3.connect(uri, uri=True, timeout=60, isolation_level=None))


@contextmanager
def transaction(path: Path) -> Iterator[Db]:
    with connect(path) as db:
        db.execute("BEGIN")
        yield db
        db.execute("COMMIT")


def set_made_at(backup: Path, time: int) -> None:
    with connect(backup) as db:
        set_meta(db, "backup_made_at", time)


def take_made_at(db: Db) -> int | None:
    """Remove and return the time at which the backup was made."""
    rows = db.execute("DELETE FROM meta WHERE key = 'backup_made_at' RETURNING value").fetchall()
    return rows[0][0] if rows else None


def copy_journal(journal: Path, empty_file: Path) -> None:
    """Copy a consistent snapshot, without free pages. This only reads, so it blocks no writer."""
    with connect(journal) as db:
        db.execute("VACUUM INTO ?", (str(empty_file.resolve()),))


def check_header(path: Path) -> None:
    """Raises InputError unless the file is a whole journal of a format that we can read."""
    with path.open("rb") as file:
        header = file.read(100)
    if not header.startswith(_MAGIC) or int.from_bytes(header[68:72]) != APPLICATION_ID:
        raise InputError(f"{path} is not a Sleepward backup")
    if (version := int.from_bytes(header[60:64])) > len(MIGRATIONS):
        raise InputError(f"{path} has format {version}, which needs a newer Sleepward")
    page_size = int.from_bytes(header[16:18])
    whole = (65_536 if page_size == 1 else page_size) * int.from_bytes(header[28:32])
    if (size := path.stat().st_size) < whole:
        raise InputError(f"{path} is cut short: it has {size:,} of its {whole:,} bytes")


def damage_in(path: Path) -> str | None:
    """What SQLite finds wrong with its pages and indexes."""
    try:
        with connect(path) as db:
            (found,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    except sqlite3.DatabaseError as error:
        return str(error)
    return None if found == "ok" else " ".join(found.split())


def set_aside(journal: Path, target: Path) -> None:
    """Move a journal away with all its commits, even one too damaged to open."""
    try:
        with connect(journal) as db:
            db.execute("PRAGMA busy_timeout = 1000")
            db.execute("PRAGMA journal_mode = DELETE")  # fails if another connection is open
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise ConflictError(f"another command is using {journal}; let it end first") from None
    for suffix in ("", *_SIDE_FILES):
        if (part := Path(f"{journal}{suffix}")).exists():
            part.rename(f"{target}{suffix}")


def remove_side_files(path: Path) -> None:
    for suffix in _SIDE_FILES:
        Path(f"{path}{suffix}").unlink(missing_ok=True)


@contextmanager
def written_whole(target: Path, job: str) -> Iterator[Path]:
    """Write a file atomically: yields a private temporary file, then renames it to `target`.

    The temporary name is derived from `job`, so the next run reuses what a killed one left behind.
    """
    partial = target.with_name(f".sleepward-{hashlib.sha256(job.encode()).hexdigest()[:8]}.partial")
    with os.fdopen(os.open(partial, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600), "r+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConflictError(f"the same command is already writing to {target.parent}") from None
        try:
            file.truncate()
            remove_side_files(partial)
            yield partial
            os.fsync(file.fileno())
            partial.replace(target)
        except BaseException:
            partial.unlink(missing_ok=True)
            remove_side_files(partial)
            raise
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
