"""The journal: one SQLite file that is the record of everything."""

import fcntl
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self, TypeVar

from storage.migrations import MIGRATIONS, upgrade
from storage.migrations.upgrade import pragma
from storage.used_folder import LOCK_FILE, refuse_if_used
from stream_scoring.errors import ConflictError, InputError, NotFoundError

Db = sqlite3.Connection
T = TypeVar("T")

FILE_NAME = "journal.sqlite3"
APPLICATION_ID = int.from_bytes(b"SlWd")
_BUSY_SECONDS = 60
_WAL_BYTES = 2**24


class JournalUnavailableError(Exception):
    """A replicated journal cannot be reached for now, or a journal's files have gone."""


# The journal cannot be used just now, through no fault of the data: try again later.
JOURNAL_ERRORS = (sqlite3.Error, JournalUnavailableError)


class _Connection(sqlite3.Connection):
    """With room for what the tables' modules keep in memory beside it."""

    own_memory: dict[type, Any]
    shared_memory: dict[type, Any]  # of all the connections that one `Journal` has made
    on_rollback: list[Callable[[], object]]


class Journal:
    """Safe to use from many threads and processes. Readers never wait for the writer."""

    file_name = FILE_NAME
    holds_service_lock = False
    page_bytes = 1024  # a small commit writes a page of each table that it touches

    def __init__(self, folder: Path, *, create: bool = False) -> None:
        self.path = folder / self.file_name
        self._write_lock, self._memory = threading.Lock(), dict[type, Any]()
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
                self._migrate(is_command=not (create or self.holds_service_lock))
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
                self._writer.on_rollback.clear()
            finally:
                while self._writer.on_rollback:
                    self._writer.on_rollback.pop()()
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

    def _connect(self) -> _Connection:
        db = _Connection(
            self.path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        db.own_memory, db.shared_memory, db.on_rollback = {}, self._memory, []
        return db

    def _migrate(self, *, is_command: bool) -> None:
        db = self._writer
        version = pragma(db, "user_version")
        if pragma(db, "schema_version") and pragma(db, "application_id") != APPLICATION_ID:
            raise InputError(f"{self.path} is not a Sleepward journal")
        if not version:
            refuse_if_used(self.path)
        if version > len(MIGRATIONS):
            raise InputError(f"{self.path} has format {version}, which needs a newer Sleepward")
        db.execute(f"PRAGMA page_size = {self.page_bytes}")  # of a new file
        db.execute("PRAGMA max_page_count = 4294967294")
        db.execute("PRAGMA journal_mode = WAL")
        # An acknowledged epoch must survive a power cut.
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA cache_size = -32768")
        db.execute("PRAGMA secure_delete = ON")  # erasure relies on it
        db.execute("PRAGMA journal_size_limit = 67108864")
        if version < len(MIGRATIONS) or upgrade.is_unfinished(db):
            # The last release's service must not be writing to the tables that are converted.
            busy = f"{self.path} needs an upgrade. Stop an older service, or wait for a newer one"
            with sole_service(self.path.parent, busy) if is_command and version else nullcontext():
                target = upgrade.Format(APPLICATION_ID, MIGRATIONS, self.page_bytes)
                upgrade.run(db, self.path, self.write, target)
        # Many batches change the same pages, and a longer log copies each back only once, but
        # takes longer over it. The writer does that itself, so that no checkpoint races a commit.
        db.execute(f"PRAGMA wal_autocheckpoint = {_WAL_BYTES // pragma(db, 'page_size')}")


def refuse_if_closed(folder: Path) -> None:
    """A folder with closed.txt, such as a cluster worker's, is refused with that file's text."""
    if (note := folder / "closed.txt").is_file():
        raise InputError(f"{folder}: {note.read_text().strip()}")


@contextmanager
def sole_service(folder: Path, if_busy: str = "") -> Iterator[None]:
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
            raise ConflictError(if_busy or f"another service is already using {folder}") from None
        yield


def memory_of(db: Db, kind: type[T], *, shared: bool = False) -> T:
    """The connection's one `kind()`, or that which it shares with the rest of its process."""
    if not isinstance(db, _Connection):
        return kind()
    memory = db.shared_memory if shared else db.own_memory
    found: T = memory[kind] if kind in memory else memory.setdefault(kind, kind())
    return found


def on_rollback(db: Db, action: Callable[[], object]) -> None:
    assert isinstance(db, _Connection)
    db.on_rollback.append(action)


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
