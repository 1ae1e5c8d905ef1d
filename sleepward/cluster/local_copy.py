"""A disposable copy of a journal, brought up to date from its log. Its methods block."""

import os
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sleepward.cluster import changes, snapshots
from sleepward.cluster.bus import ClusterError
from sleepward.cluster.log import Entry, Log, Mark, Position, Snapshot, TrimmedError
from storage import journal
from storage.journal import Db
from storage.migrations import MIGRATIONS
from stream_scoring.errors import InputError

# Not the journal's name, so that no command takes it for one.
FILE_NAME = "copy.sqlite3"
_TRIES = 30


class LocalCopy:
    def __init__(self, log: Log, folder: Path) -> None:
        self.log, self.folder, self.path = log, folder, folder / FILE_NAME
        # A thread outlives the task that was cancelled while waiting for it.
        self.lock = threading.RLock()
        self._db: Db | None = None
        self._is_trusted = False

    def catch_up(self, *, verify: bool = False) -> int:
        """Returns the last sequence seen. `verify` has the log's leader vouch for the copy."""
        with self.lock:
            try:
                if verify or not self._is_trusted:
                    self._is_trusted = False
                    self._verify()
                try:
                    return self._follow()
                except TrimmedError:
                    self._load(self.log.last_mark().snapshot)
                    return self._follow()
            except sqlite3.DatabaseError as error:
                if type(error) is not sqlite3.DatabaseError:
                    raise
                self.discard()
                raise ClusterError("the copy was damaged, and is fetched again") from None

    def catch_up_fully(self, seen: int = 0) -> int:
        """Take in all that anyone had written when it was called, if `seen` is short of that."""
        last = self.log.state()["last_seq"]
        for attempt in range(_TRIES):
            if seen >= last:
                return seen
            time.sleep(attempt * 0.01)  # the replica that answered may be behind its leader
            seen = self.catch_up()
        raise ClusterError("the log's replicas are behind")

    def close(self) -> None:
        with self.lock:
            if self._db:
                self._db.close()
            self._db, self._is_trusted = None, False

    def discard(self) -> None:
        with self.lock:
            self.close()
            shutil.rmtree(self.folder, ignore_errors=True)

    def start_empty(self) -> None:
        with self.lock:
            self.discard()
            self._connection()

    def position(self) -> Position:
        with self.lock:
            return position_of(self._connection())

    def moved_to(self, position: Position) -> None:
        with self.lock, self._transaction() as db:
            set_position(db, position)

    def save_as(self, path: Path) -> None:
        """One consistent state, while the copy is written to."""
        path.unlink(missing_ok=True)
        path.touch(mode=0o600)
        with closing(connect(self.path)) as source, closing(connect(path)) as target:
            source.backup(target)

    def _verify(self) -> None:
        snapshot = self.log.last_mark().snapshot
        if snapshot is None:
            self.discard()  # nothing is written before the first snapshot
        elif snapshot.journal_format > len(MIGRATIONS):
            version = snapshot.journal_format
            raise InputError(f"the cluster's journals have format {version}; upgrade this worker")
        elif not (
            format_of(self._connection()) == snapshot.journal_format
            and (position := self.position()).sequence
            and self.log.holds(position)
        ):
            self._load(snapshot)
        self._is_trusted = True

    def _follow(self) -> int:
        seen = self.position().sequence
        for entries, last in self.log.read(seen):
            seen = last
            with self._transaction() as db, changes.without_triggers(db):
                for entry in entries:
                    _apply(db, entry)
                if entries:
                    set_position(db, entries[-1].position)
        return seen

    def _load(self, snapshot: Snapshot | None) -> None:
        if snapshot is None:
            raise ClusterError("the log is trimmed, and names no snapshot")
        self._is_trusted = False
        is_new = not format_of(self._connection())
        arriving = self.folder / "arriving.sqlite3"
        try:
            snapshots.download(self.log, snapshot, arriving)
            with closing(connect(arriving)) as db:
                set_position(db, snapshot.position)
                if not is_new:
                    db.backup(self._connection())  # others may have the file open
                    # Its write-ahead log may still hold someone who has been erased.
                    self._connection().execute("PRAGMA wal_checkpoint(TRUNCATE)")
            if is_new:
                self.close()
                with arriving.open("rb") as file:
                    os.fsync(file.fileno())
                arriving.replace(self.path)
        finally:
            arriving.unlink(missing_ok=True)
        self._is_trusted = True

    def _connection(self) -> Db:
        if self._db is None:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # No database, so that no command starts a journal of its own here either.
            (self.folder / journal.FILE_NAME).write_text("Use `sleepward cluster run`.\n" * 20)
            self.path.touch(mode=0o600)
            self._db = connect(self.path)
        return self._db

    @contextmanager
    def _transaction(self) -> Iterator[Db]:
        with self._connection() as db:
            db.execute("BEGIN IMMEDIATE")
            yield db


def _apply(db: Db, entry: Entry) -> None:
    if entry.kind == "changes":
        changes.apply(db, changes.decode(entry.body))
        return
    snapshot = Mark.decode(entry.body).snapshot
    if snapshot and snapshot.position == entry.position:
        raise TrimmedError  # it replaces the journal, instead of summing up the entries before it


def connect(path: Path) -> Db:
    db = sqlite3.connect(path, timeout=60, isolation_level=None, check_same_thread=False)
    tune(db)
    return db


def tune(db: Db) -> None:
    # The log is what must survive a power cut. The copy need only stay consistent.
    db.execute("PRAGMA synchronous = NORMAL")
    db.execute("PRAGMA secure_delete = ON")


def format_of(db: Db) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def position_of(db: Db) -> Position:
    if not db.execute("SELECT 1 FROM sqlite_schema WHERE name = 'cluster_position'").fetchone():
        return Position()
    return Position(*db.execute("SELECT sequence, id FROM cluster_position").fetchone() or ())


def set_position(db: Db, position: Position) -> None:
    db.execute("CREATE TABLE IF NOT EXISTS cluster_position (sequence, id)")
    db.execute("REPLACE INTO cluster_position (rowid, sequence, id) VALUES (1, ?, ?)", position)
