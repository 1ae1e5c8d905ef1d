"""A disposable copy of a journal, brought up to date from its log. Its methods block."""

import os
import shutil
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

from sleepward.cluster.nodes.connection import ClusterError
from sleepward.cluster.replication import snapshots
from sleepward.cluster.replication.log import FencingRecord, Log, LogEntry, Snapshot, TrimmedError
from storage import journal
from storage.journal import Db
from storage.migrations import MIGRATIONS
from storage.replication import changes, copies
from storage.replication.copies import Position
from stream_scoring.errors import InputError

# Not the journal's name, so that no command takes it for one.
FILE_NAME = "copy.sqlite3"
# A snapshot on its way in, and one on its way out.
_ARRIVING, LEAVING = "arriving.sqlite3", "leaving.sqlite3"
_TRIES = 30


class LocalCopy:
    def __init__(self, log: Log, folder: Path) -> None:
        self.log, self.folder, self.path = log, folder, folder / FILE_NAME
        # A cancelled task's thread may still be using the copy.
        self.lock = threading.RLock()
        self._db: Db | None = None
        self._is_verified = False
        # Left by a worker that was killed, they would outlast an erasure.
        for name in (_ARRIVING, LEAVING):
            for path in folder.glob(f"{name}*"):
                path.unlink()

    def catch_up(self, *, verify: bool = False) -> int:
        """Returns the last sequence seen. `verify` first checks the copy against the log."""
        with self.lock:
            try:
                if verify or not self._is_verified:
                    self._is_verified = False
                    self._verify()
                try:
                    return self._follow()
                except TrimmedError:
                    self._load(self.log.last_record().snapshot)
                    return self._follow()
            except sqlite3.DatabaseError as error:
                if type(error) is not sqlite3.DatabaseError:
                    raise
                self.discard()
                raise ClusterError("the copy was damaged, and is fetched again") from None

    def catch_up_fully(self, seen: int = 0) -> int:
        """Apply everything that was logged before this call, unless `seen` already covers it."""
        last = self.log.state().last_seq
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
            self._db, self._is_verified = None, False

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
            return copies.position_of(self._connection())

    def advance_to(self, position: Position) -> None:
        with self.lock, copies.transaction(self._connection()) as db:
            copies.set_position(db, position)

    def _verify(self) -> None:
        snapshot = self.log.last_record().snapshot
        if snapshot is None:
            self.discard()  # nothing is written before the first snapshot
        elif snapshot.journal_format > len(MIGRATIONS):
            version = snapshot.journal_format
            raise InputError(f"the cluster's journals have format {version}; upgrade this worker")
        elif not (
            copies.format_of(self._connection()) == snapshot.journal_format
            and (position := self.position()).sequence
            and self.log.holds(position)
        ):
            self._load(snapshot)
        self._is_verified = True

    def _follow(self) -> int:
        seen = self.position().sequence
        for entries, last in self.log.read(seen):
            seen = last
            with copies.transaction(self._connection()) as db, changes.without_triggers(db):
                for entry in entries:
                    _apply(db, entry)
                if entries:
                    copies.set_position(db, entries[-1].position)
        return seen

    def _load(self, snapshot: Snapshot | None) -> None:
        if snapshot is None:
            raise ClusterError("the log is trimmed, and names no snapshot")
        self._is_verified = False
        is_new = not copies.format_of(self._connection())
        arriving = self.folder / _ARRIVING
        try:
            snapshots.download(self.log, snapshot, arriving)
            with closing(copies.connect(arriving)) as db:
                copies.set_position(db, snapshot.position)
                if not is_new:
                    db.backup(self._connection())  # others may have the file open
                    # Its write-ahead log may still hold someone who has been erased.
                    copies.empty_wal(self._connection())
            if is_new:
                self.close()
                with arriving.open("rb") as file:
                    os.fsync(file.fileno())
                arriving.replace(self.path)
        finally:
            arriving.unlink(missing_ok=True)
        self._is_verified = True

    def _connection(self) -> Db:
        if self._db is None:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A text file under the journal's name stops commands from creating a journal here.
            (self.folder / journal.FILE_NAME).write_text("Use `sleepward cluster run`.\n" * 20)
            self.path.touch(mode=0o600)
            self._db = copies.connect(self.path)
        return self._db


def _apply(db: Db, entry: LogEntry) -> None:
    if entry.kind == "changes":
        changes.apply(db, changes.decode(entry.body))
        return
    snapshot = FencingRecord.decode(entry.body).snapshot
    if snapshot and snapshot.position == entry.position:
        raise TrimmedError  # this snapshot replaces the journal, so it must be loaded
