"""Journals whose transactions reach the replicated log before they commit in the local copy."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from sleepward.cluster.nodes.connection import ClusterError
from sleepward.cluster.nodes.lease import LeaseLostError
from sleepward.cluster.replication import local_copy, snapshots
from sleepward.cluster.replication.local_copy import LocalCopy
from sleepward.cluster.replication.log import EntryKind, FencedError, FencingRecord, Log, new_id
from sleepward.runtime.status import Status
from sleepward.settings import Settings
from storage.journal import JOURNAL_ERRORS, Db, Journal
from storage.migrations import MIGRATIONS
from storage.replication import changes, copies
from storage.replication.copies import Position
from stream_scoring.errors import InputError

# Clock ticks alone are logged this rarely. A takeover can lengthen a grace period by as much.
_CLOCK_SECONDS = 30
_CLAIM_TRIES = 50
_CLAIM_SECONDS = 3


class _LoggedJournal(Journal):
    file_name = local_copy.FILE_NAME
    page_bytes = 4096  # as in every snapshot so far: SQLite loads none of another size over a copy

    def __init__(self, copy: LocalCopy, after: int, owner: str) -> None:
        """`copy` holds everything in the log, which ends at `after`."""
        self._copy, self._log, self._after, self._owner = copy, copy.log, after, owner
        self._capture: changes.Capture | None = None
        self._logged_at = time.monotonic()
        snapshot = self._log.last_record().snapshot
        if snapshot is None:
            copy.start_empty()
        try:
            super().__init__(copy.folder, create=True)
        except InputError as error:  # such as a full disk, which must not end the other partitions
            raise ClusterError(str(error)) from None
        try:
            with super().write() as db:
                pass
            copies.configure(db)
            if snapshot is None or snapshot.journal_format != len(MIGRATIONS):
                with self._saved() as path:
                    position = replace(self._log, after, owner, path, self.check)
                copies.set_position(db, position)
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
            self._before_write()
            is_logging = False
            try:
                with super().write() as db:
                    yield db
                    if is_logging := self._must_log(self._capture):
                        self._append(db, "changes", changes.encode(self._capture.take()))
            except Exception as error:
                if not is_logging:
                    raise
                self._on_failed_write()
                if isinstance(error, JOURNAL_ERRORS):
                    raise
                # Anything else would be blamed on the message that was being stored.
                raise ClusterError(f"the log failed with {type(error).__name__}") from error

    def trim_log(self, least_bytes: float) -> None:
        """One call makes a snapshot, and the next trims the log, so that copies can catch up.

        The log may grow to half the snapshot's size, so snapshots cost the same for each message
        however long the history.
        """
        previous = self._log.last_record().snapshot
        if previous is None:
            return
        state = self._log.state()
        if state.first_seq < previous.position.sequence:
            snapshots.drop_older(self._log, previous)
            self._log.trim(previous.position.sequence)
        elif state.bytes > max(least_bytes, previous.size / 2) and state.messages > 2:
            with self._saved() as path:
                snapshot = snapshots.upload(self._log, path, self.check)
            with self._copy.lock:
                self._before_write()
                if self._log.last_record().snapshot == previous:
                    self._append_record(FencingRecord(self._owner, snapshot))

    def _append_record(self, record: FencingRecord) -> None:
        try:
            with super().write() as db:
                self._append(db, "mark", record.encode())
        except Exception:
            self._on_failed_write()
            raise

    @contextmanager
    def _saved(self) -> Iterator[Path]:
        path = self._copy.folder / local_copy.LEAVING
        try:
            copies.save_as(self._copy.path, path)
            yield path
        finally:
            path.unlink(missing_ok=True)

    def _append(self, db: Db, kind: EntryKind, body: bytes) -> None:
        position = self._log.append(self._after, kind, body, self.check)
        copies.set_position(db, position)
        self._after, self._logged_at = position.sequence, time.monotonic()

    def _must_log(self, capture: changes.Capture) -> bool:
        if capture.is_only_clocks():
            return time.monotonic() - self._logged_at > _CLOCK_SECONDS and capture.count() > 0
        return True

    def check(self) -> None:
        """Raises if this journal must no longer be used."""

    def _before_write(self) -> None:
        self.check()

    def _on_failed_write(self) -> None:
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
        """Refused without the lease, which stops the outbox relays of a worker that was paused."""
        self.check()
        with super().read() as db:
            yield db

    def confirm(self) -> None:
        """Raises unless the log itself says that there is no successor."""
        self.check()
        if self._log.last_record().owner != self._owner:
            self._is_lost = True
            self.check()

    def check(self) -> None:
        self._check_lease()
        if self._is_lost:
            raise LeaseLostError("the log may have moved on without this worker")

    def _on_failed_write(self) -> None:
        self._is_lost = True


class SharedJournal(_LoggedJournal):
    """Any worker may write to it, after claiming it in the log for one transaction."""

    def __init__(self, copy: LocalCopy) -> None:
        with copy.lock:
            super().__init__(copy, copy.catch_up(verify=True), "")

    def refresh(self) -> None:
        """Apply everything that was logged before this call."""
        with self._copy.lock:
            self._after = self._copy.catch_up_fully(self._after)

    def _before_write(self) -> None:
        """Waits _CLAIM_SECONDS for another's claim to end, and then fences it with our own."""
        for _ in range(_CLAIM_TRIES):
            self.refresh()
            claimed, until = self._after, time.monotonic() + _CLAIM_SECONDS
            if self._log.is_claim(claimed):
                while self._after == claimed and time.monotonic() < until:
                    time.sleep(0.02)
                    self.refresh()
                if self._after != claimed:
                    continue
            with suppress(FencedError):
                return self._append_record(self._log.last_record()._replace(owner=new_id()))
        raise ClusterError("the accounts are too busy")

    def _must_log(self, capture: changes.Capture) -> bool:
        return True  # even an empty entry, since it ends the claim

    def _on_failed_write(self) -> None:
        self._after = 0


async def keep_log_trimmed(
    journal: _LoggedJournal,
    settings: Settings,
    status: Status,
    is_due: Callable[[], object] = lambda: True,
) -> NoReturn:
    while True:
        await asyncio.sleep(settings.cluster_lease_seconds)
        try:
            if is_due():
                await asyncio.to_thread(journal.trim_log, settings.cluster_log_megabytes * 1e6)
        except (*JOURNAL_ERRORS, OSError) as error:
            status.report("snapshots", f"the log cannot be trimmed: {error}")
        else:
            status.report("snapshots", None)


def claim(copy: LocalCopy, owner: str, check: Callable[[], None]) -> int:
    """Fence whoever wrote before, with the copy up to date. Returns the log's last sequence."""
    for _ in range(_CLAIM_TRIES):
        after = copy.catch_up(verify=True)
        record = FencingRecord(owner, copy.log.last_record().snapshot)
        try:
            position = copy.log.append(after, "mark", record.encode(), check)
        except FencedError:
            time.sleep(0.1)
            continue
        copy.advance_to(position)
        return position.sequence
    raise LeaseLostError("another worker keeps writing to the partition")


def replace(log: Log, after: int, owner: str, path: Path, check: Callable[[], None]) -> Position:
    """Make a file the whole journal, in one step, and drop all that came before it."""
    position = Position(after + 1, new_id())
    snapshot = snapshots.upload(log, path, check, position)
    log.append(after, "mark", FencingRecord(owner, snapshot).encode(), check, position.id)
    snapshots.drop_older(log, snapshot)
    log.trim(position.sequence)  # last, since `trim_log` repeats both until this is done
    return position
