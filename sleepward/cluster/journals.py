"""Journals whose transactions reach the replicated log before they commit in the local copy."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from sleepward.cluster import changes, local_copy, snapshots
from sleepward.cluster.bus import ClusterError
from sleepward.cluster.lease import LostError
from sleepward.cluster.local_copy import LocalCopy, position_of, set_position
from sleepward.cluster.log import FencedError, Log, Mark, Position, new_id
from sleepward.runtime.status import Status
from sleepward.settings import Settings
from storage.journal import Db, Journal
from storage.migrations import MIGRATIONS
from stream_scoring.errors import InputError

# How far a successor's clocks can be set back, which only lengthens a grace.
_CLOCK_SECONDS = 30
_CLAIM_TRIES = 50
_TURN_SECONDS = 3


class _LoggedJournal(Journal):
    file_name = local_copy.FILE_NAME

    def __init__(self, copy: LocalCopy, after: int, owner: str) -> None:
        """`copy` holds everything in the log, which ends at `after`."""
        self._copy, self._log, self._after, self._owner = copy, copy.log, after, owner
        self._capture: changes.Capture | None = None
        self._logged_at = time.monotonic()
        snapshot = self._log.last_mark().snapshot
        if snapshot is None:
            copy.start_empty()
        try:
            super().__init__(copy.folder, create=True)
        except InputError as error:  # such as a full disk, which must not end the other partitions
            raise ClusterError(str(error)) from None
        try:
            with super().write() as db:
                pass
            local_copy.tune(db)
            db.execute("PRAGMA temp_store = MEMORY")
            if snapshot is None or snapshot.journal_format != len(MIGRATIONS):
                with self._saved() as path:
                    position = replace(self._log, after, owner, path, self.check)
                set_position(db, position)
                self._after = position.sequence
            self._capture = changes.Capture(db)
            self._capture.start()
        except BaseException:
            self.__exit__()
            raise

    @contextmanager
    def write(self) -> Iterator[Db]:
        if self._capture is None:  # a migration, which a snapshot will carry
            with super().write() as db:
                yield db
            return
        with self._copy.lock:
            self._get_ready()
            is_logging = False
            try:
                with super().write() as db:
                    yield db
                    if is_logging := self._must_log(self._capture):
                        body = changes.encode(self._capture.take())
                        self._moved(db, self._log.append(self._after, "changes", body, self.check))
            except Exception as error:
                if not is_logging:
                    raise
                self._log_may_be_ahead()
                if isinstance(error, sqlite3.Error):
                    raise
                # Anything else would be blamed on the message that was being stored.
                raise ClusterError(f"the log failed with {type(error).__name__}") from error

    def shorten_log(self, least_bytes: float) -> None:
        """Call it now and then. A snapshot trims the log at the next call, when copies are past it.

        The log may grow to half the snapshot's size, so snapshots cost the same for each message
        however long the history.
        """
        previous = self._log.last_mark().snapshot
        if previous is None:
            return
        state = self._log.state()
        if state["first_seq"] < previous.position.sequence:
            self._log.trim(previous.position.sequence)
            snapshots.drop_older(self._log, previous)
        elif state["bytes"] > max(least_bytes, previous.size / 2) and state["messages"] > 2:
            with self._saved() as path:
                with closing(local_copy.connect(path)) as db:
                    position = position_of(db)
                snapshot = snapshots.upload(self._log, path, len(MIGRATIONS), position, self.check)
            with self._copy.lock:
                self._get_ready()
                if self._log.last_mark().snapshot == previous:
                    self._mark(Mark(self._owner, snapshot))

    def _mark(self, mark: Mark) -> None:
        try:
            with super().write() as db:
                self._moved(db, self._log.append(self._after, "mark", mark.encode(), self.check))
        except Exception:
            self._log_may_be_ahead()
            raise

    @contextmanager
    def _saved(self) -> Iterator[Path]:
        path = self._copy.folder / "leaving.sqlite3"
        try:
            self._copy.save_as(path)
            yield path
        finally:
            path.unlink(missing_ok=True)

    def _moved(self, db: Db, position: Position) -> None:
        set_position(db, position)
        self._after, self._logged_at = position.sequence, time.monotonic()

    def _must_log(self, capture: changes.Capture) -> bool:
        if capture.is_only_clocks():
            return time.monotonic() - self._logged_at > _CLOCK_SECONDS and capture.count() > 0
        return True

    def check(self) -> None:
        """Raises if this journal must no longer be used."""

    def _get_ready(self) -> None:
        self.check()

    def _log_may_be_ahead(self) -> None:
        """A write has failed, and the log may hold what the copy does not."""


class OwnedJournal(_LoggedJournal):
    """A partition's journal, for as long as one lease lasts."""

    def __init__(
        self, copy: LocalCopy, check_lease: Callable[[], None], confirm_lease: Callable[[], None]
    ) -> None:
        self._check_lease, self._is_lost = check_lease, False
        with copy.lock:
            owner = new_id()
            super().__init__(copy, claim(copy, owner, confirm_lease), owner)

    def __exit__(self, *_: object) -> None:
        self._is_lost = True
        super().__exit__()

    @contextmanager
    def read(self) -> Iterator[Db]:
        """Refused without the lease, which stops the couriers of a worker that was paused."""
        self.check()
        with super().read() as db:
            yield db

    def confirm(self) -> None:
        """Raises unless the log itself says that there is no successor."""
        self.check()
        if self._log.last_mark().owner != self._owner:
            self._is_lost = True
            self.check()

    def check(self) -> None:
        self._check_lease()
        if self._is_lost:
            raise LostError("the log may have moved on without this worker")

    def _log_may_be_ahead(self) -> None:
        self._is_lost = True


class SharedJournal(_LoggedJournal):
    """Any worker may write to it, after claiming a turn in the log."""

    def __init__(self, copy: LocalCopy) -> None:
        with copy.lock:
            super().__init__(copy, copy.catch_up(verify=True), "")

    def refresh(self) -> None:
        """Take in all that anyone had written when it was called."""
        with self._copy.lock:
            self._after = self._copy.catch_up_fully(self._after)

    def _get_ready(self) -> None:
        """Whoever overstays their turn is fenced by the next claim, and has written nothing."""
        for _ in range(_CLAIM_TRIES):
            self.refresh()
            claimed, until = self._after, time.monotonic() + _TURN_SECONDS
            if self._log.is_claim(claimed):
                while self._after == claimed and time.monotonic() < until:
                    time.sleep(0.02)
                    self.refresh()
                if self._after != claimed:
                    continue
            with suppress(FencedError):
                return self._mark(Mark(new_id(), self._log.last_mark().snapshot))
        raise ClusterError("the accounts are too busy")

    def _must_log(self, capture: changes.Capture) -> bool:
        return True  # which ends the turn

    def _log_may_be_ahead(self) -> None:
        self._after = 0


async def keep_log_short(
    journal: _LoggedJournal,
    settings: Settings,
    status: Status,
    is_due: Callable[[], bool] = lambda: True,
) -> NoReturn:
    while True:
        await asyncio.sleep(settings.cluster_lease_seconds)
        try:
            if is_due():
                await asyncio.to_thread(journal.shorten_log, settings.cluster_log_megabytes * 1e6)
        except (sqlite3.Error, OSError) as error:
            status.report("snapshots", f"the log cannot be trimmed: {error}")
        else:
            status.report("snapshots", None)


def claim(copy: LocalCopy, owner: str, check: Callable[[], None]) -> int:
    """Fence whoever wrote before, with the copy up to date. Returns the log's last sequence."""
    for _ in range(_CLAIM_TRIES):
        after = copy.catch_up(verify=True)
        mark = Mark(owner, copy.log.last_mark().snapshot)
        try:
            position = copy.log.append(after, "mark", mark.encode(), check)
        except FencedError:
            time.sleep(0.1)
            continue
        copy.moved_to(position)
        return position.sequence
    raise LostError("another worker keeps writing to the partition")


def replace(log: Log, after: int, owner: str, path: Path, check: Callable[[], None]) -> Position:
    """Make a file the whole journal, in one step, and drop all that came before it."""
    position = Position(after + 1, new_id())
    with closing(local_copy.connect(path)) as db:
        version = local_copy.format_of(db)
    snapshot = snapshots.upload(log, path, version, position, check)
    log.append(after, "mark", Mark(owner, snapshot).encode(), check, position.id)
    log.trim(position.sequence)
    snapshots.drop_older(log, snapshot)
    return position
