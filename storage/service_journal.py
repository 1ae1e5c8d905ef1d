"""The journal as a service holds it: alone, and only for as long as its files stay in place.

SQLite goes on writing to a file that was deleted or replaced, and all of that would be lost.
"""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from storage.journal import FILE_NAME, Db, Journal, JournalUnavailableError, sole_service
from storage.used_folder import was_used

RESCUED_PREFIX = f"{FILE_NAME}.rescued-"
_RESTORE = "stop the service, and run `sleepward restore {} --replace`"


@contextmanager
def service_journal(folder: Path) -> Iterator[Journal]:
    """Only a folder that no service has used gets a new journal."""
    with contextlib.suppress(OSError):  # `sole_service` says what is wrong
        if not was_used(folder):
            # Before the lock file, which marks the folder as used.
            with Journal(folder, create=True):
                pass
    with sole_service(folder), _WatchedJournal(folder) as journal:  # opening may migrate
        yield journal


class _WatchedJournal(Journal):
    """Once a file has gone, it refuses every transaction until the service is restarted."""

    holds_service_lock = True

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        # This read also opens the side files.
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ((used,),) = self._writer.execute(query).fetchall()
        # After a compaction, the next checkpoint has still to cut the file to its size.
        self._uncut_size = size if (size := self.path.stat().st_size) > used else None
        self._files = [Path(f"{self.path}{suffix}") for suffix in ("", "-wal", "-shm")]
        self._inodes = [_inode_of(file) for file in self._files]
        self._size, self._fault, self._fault_lock = 0, "", threading.Lock()
        self._rescuer = threading.Thread(target=self._rescue)

    def __exit__(self, *_: object) -> None:
        if self._rescuer.ident:
            self._rescuer.join()
        super().__exit__()

    @contextmanager
    def write(self) -> Iterator[Db]:
        with super().write() as db:
            self._check_files()
            yield db

    @contextmanager
    def read(self) -> Iterator[Db]:
        self._check_files()  # first, since connecting would make a new, empty file
        with super().read() as db:
            yield db

    def _check_files(self) -> None:
        with self._fault_lock:
            if not self._fault:
                if [_inode_of(file) for file in self._files] != self._inodes:
                    self._fault = "a journal file was deleted or replaced"
                    self._rescuer.start()
                elif self._has_shrunk():
                    self._fault = (
                        f"the journal was emptied or overwritten; {_RESTORE.format('FILE')}"
                    )
            if self._fault:
                raise JournalUnavailableError(self._fault)

    def _has_shrunk(self) -> bool:
        """A journal reuses its freed pages, so it only grows."""
        before = self._size
        with contextlib.suppress(OSError):
            if (size := self.path.stat().st_size) != self._uncut_size:
                self._size, self._uncut_size = size, None
        return self._size < before

    def _rescue(self) -> None:
        """The open connection can still read every commit."""
        advice = _RESTORE.format("FILE")
        with self._write_lock, contextlib.suppress(sqlite3.Error, OSError):
            # This also keeps the log from being applied to whatever has taken the journal's place.
            is_busy, *_ = self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if not is_busy and _inode_of(self.path) == self._inodes[0]:
                advice = "nothing is lost; restart the service"
            else:
                advice = f"a copy was saved; {_RESTORE.format(self._save_copy())}"
        self._fault += f"; {advice}"

    def _save_copy(self) -> Path:
        self.path.parent.mkdir(mode=0o700, exist_ok=True)
        names = (self.path.with_name(f"{RESCUED_PREFIX}{number}") for number in count(1))
        copy = next(name for name in names if not name.exists())
        copy.touch(mode=0o600)
        self._writer.execute("VACUUM INTO ?", (str(copy.resolve()),))
        return copy


def _inode_of(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None
