"""The journal: one SQLite file that is the record of everything."""

import fcntl
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

from storage.migrations import MIGRATIONS
from storage.used_folder import LOCK_FILE, refuse_if_used
from stream_scoring.errors import ConflictError, InputError, NotFoundError

Db = sqlite3.Connection
T = TypeVar("T")

FILE_NAME = "journal.sqlite3"
APPLICATION_ID = int.from_bytes(b"SlWd")
_BUSY_SECONDS = 60


class JournalUnavailableError(Exception):
    """A replicated journal cannot be reached for now, or a journal's files have gone."""


# The journal cannot be used just now, through no fault of the data: try again later.
JOURNAL_ERRORS = (sqlite3.Error, JournalUnavailableError)


class Journal:
    """Safe to use from many threads and processes. Readers never wait for the writer."""

    file_name = FILE_NAME

    def __init__(self, folder: Path, *, create: bool = False) -> None:
        self.path = folder / self.file_name
        self._write_lock = threading.Lock()
        try:
            refuse_if_closed(folder)
            if not (self.path.exists() and self.path.stat().st_size):
                refuse_if_used(self.path)  # before SQLite would discard its write-ahead log
            if create:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                self.path.touch(mode=0o600)
            elif not self.path.exists():
                raise NotFoundError(f"{folder} holds no journal; is --data the service's folder?")
            self._writer = self._connect()
            try:
                self._migrate()
            except BaseException:
                self._writer.close()
                raise
        except (OSError, *JOURNAL_ERRORS) as error:
            raise InputError(f"cannot open {self.path}: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._write_lock:
            self._writer.close()

    @contextmanager
    def write(self) -> Iterator[Db]:
        """One transaction, on disk when the block ends, and undone if it raises."""
        with self._write_lock:
            self._writer.execute("BEGIN IMMEDIATE")
            try:
                yield self._writer
                self._writer.execute("COMMIT")
            finally:
                if self._writer.in_transaction:
                    self._writer.execute("ROLLBACK")

    @contextmanager
    def read(self) -> Iterator[Db]:
        """One consistent view."""
        with closing(self._connect()) as db:
            db.execute("PRAGMA query_only = ON")
            db.execute("BEGIN")
            yield db

    def query(self, question: Callable[[Db], T]) -> T:
        """`read` as one call, to hand to a thread."""
        with self.read() as db:
            return question(db)

    def _connect(self) -> Db:
        return sqlite3.connect(
            self.path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )

    def _migrate(self) -> None:
        db = self._writer
        version = _pragma(db, "user_version")
        if _pragma(db, "schema_version") and _pragma(db, "application_id") != APPLICATION_ID:
            raise InputError(f"{self.path} is not a Sleepward journal")
        if not version:
            refuse_if_used(self.path)
        if version > len(MIGRATIONS):
            raise InputError(f"{self.path} has format {version}, which needs a newer Sleepward")
        db.execute("PRAGMA journal_mode = WAL")
        # An acknowledged epoch must survive a power cut.
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA cache_size = -32768")
        db.execute("PRAGMA secure_delete = ON")  # erasure relies on it
        # Many batches change the same pages, and a longer log copies each back only once, but
        # takes longer over it. The writer does that itself, so that no checkpoint races a commit.
        db.execute("PRAGMA wal_autocheckpoint = 4000")
        db.execute("PRAGMA journal_size_limit = 67108864")
        if version == len(MIGRATIONS):
            return
        with self.write():
            # Read again: another process may have migrated meanwhile.
            for migration in MIGRATIONS[_pragma(db, "user_version") :]:
                for statement in migration.split(";\n"):
                    db.execute(statement)
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")


def refuse_if_closed(folder: Path) -> None:
    """A folder with closed.txt, such as a cluster worker's, is refused with that file's text."""
    if (note := folder / "closed.txt").is_file():
        raise InputError(f"{folder}: {note.read_text().strip()}")


def _pragma(db: Db, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


@contextmanager
def sole_service(folder: Path) -> Iterator[None]:
    """Holds the folder for one service. The kernel lets go however the process ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        file = (folder / LOCK_FILE).open("w")
    except OSError as error:
        raise InputError(f"cannot open {folder}: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConflictError(f"another service is already using {folder}") from None
        yield


def get_meta(db: Db, key: str) -> Any:
    row = db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    return row and row[0]


def set_meta(db: Db, key: str, value: str | float) -> None:
    db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (key, value))


def add_to_counters(db: Db, increments: dict[str, int]) -> None:
    db.executemany(
        "INSERT INTO counters VALUES (?, ?)"
        " ON CONFLICT DO UPDATE SET value = value + excluded.value",
        [item for item in increments.items() if item[1]],
    )


def read_counters(db: Db) -> dict[str, int]:
    return dict(db.execute("SELECT name, value FROM counters"))
