"""Turns a journal of the cluster into an ordinary data folder, for the ordinary commands."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from sleepward.cluster import changes, local_copy, names
from sleepward.cluster.bus import Bus, ClusterError
from sleepward.cluster.changes import Capture, TableChanges
from sleepward.cluster.journals import SharedJournal, claim, replace
from sleepward.cluster.lease import Lease, LostError
from sleepward.cluster.local_copy import LocalCopy
from sleepward.cluster.log import Log, Position, TrimmedError, new_id
from storage.journal import FILE_NAME, Db
from storage.migrations import MIGRATIONS
from stream_scoring.errors import ConflictError, InputError

T = TypeVar("T")

ACCOUNT_TABLES = {"users", "tokens", "sessions", "credentials"}
_IN_ANY_JOURNAL = {"meta", "counters", "audit"}
# More than this goes as a snapshot, since an entry of the log is held in memory.
_MAX_LOGGED_ROWS = 200_000
_TAKE_TRIES = 20


async def copy_out(bus: Bus, journal: int | str, folder: Path) -> None:
    """The journal as it is now. Its owner carries on meanwhile."""

    def save(copy: LocalCopy) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = folder / "unfinished.sqlite3"
        copy.save_as(draft)
        with closing(local_copy.connect(draft)) as db:
            db.execute("DROP TABLE cluster_position")
        draft.rename(folder / FILE_NAME)

    async with _fresh_copy(bus, journal) as copy:
        await asyncio.to_thread(save, copy)


async def change_partition(
    bus: Bus, partition: int, work: Callable[[Path], T], only_site: str | None
) -> T:
    """Own the partition while `work` changes it, and save all of that or none. Messages wait."""
    lease, owner = Lease(bus, partition), new_id()

    def run(copy: LocalCopy) -> T:
        after = claim(copy, owner, lease.check)
        copy.close()
        (folder := copy.folder / "command").mkdir()
        path = copy.path.rename(folder / FILE_NAME)
        with _capturing(path) as (db, capture):
            schema = db.execute("PRAGMA schema_version").fetchone()
            result = work(folder)
            may_be_unseen = db.execute("PRAGMA schema_version").fetchone() != schema
            tables = capture.changed_tables()
            if tables & ACCOUNT_TABLES:
                raise InputError("nothing was saved: accounts belong to no site, so omit --site")
            if only_site and (others := capture.changed_sites() - {only_site}):
                raise InputError(
                    f"nothing was saved: it changed site {min(others)}. Name {only_site} in the"
                    " command too"
                )
            # What was erased must not stay behind in the log, or in an older snapshot.
            if "erasures" in tables or may_be_unseen or capture.count() > _MAX_LOGGED_ROWS:
                capture.remove()
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                replace(copy.log, after, owner, path, lease.check)
            elif tables:
                copy.log.append(after, "changes", changes.encode(capture.take()), lease.check)
        return result

    async with _fresh_copy(bus, partition) as copy:
        await _take(lease)
        keeping = asyncio.create_task(lease.keep())
        try:
            return await asyncio.to_thread(run, copy)
        finally:
            keeping.cancel()
            await asyncio.gather(keeping, return_exceptions=True)
            await lease.release()


async def change_accounts(bus: Bus, work: Callable[[Path], T]) -> T:
    """Logins go on meanwhile, so this fails if one of them has changed the same rows."""

    def run(copy: LocalCopy) -> T:
        folder, before = copy.folder / "command", copy.position()
        folder.mkdir()
        copy.save_as(folder / FILE_NAME)
        with _capturing(folder / FILE_NAME) as (_, capture):
            result = work(folder)
            if capture.changed_tables() - ACCOUNT_TABLES - _IN_ANY_JOURNAL:
                raise InputError("nothing was saved: say which site it is for, with --site")
            made = capture.take()
        if made:
            with SharedJournal(copy) as journal, journal.write() as db:
                _apply_unless_overtaken(db, copy.log, before, made)
        return result

    async with _fresh_copy(bus, names.SHARED) as copy:
        return await asyncio.to_thread(run, copy)


def _apply_unless_overtaken(db: Db, log: Log, before: Position, made: list[TableChanges]) -> None:
    # Nothing refers to an audit entry's number, so ours can simply follow the newest.
    for table in made:
        if table.name == "audit":
            table.written[:] = [(None, *row[1:]) for row in table.written]
    ours, is_overtaken = changes.rows_touched(made), False
    try:
        for entries, _ in log.read(before.sequence):
            for entry in entries:
                if entry.kind == "changes":
                    theirs = changes.rows_touched(changes.decode(entry.body))
                    # Revocations are numbered, so two at once clash even on different rows.
                    both = {row[0] for row in ours} & {row[0] for row in theirs}
                    is_overtaken |= bool(ours & theirs) or "credentials" in both
    except TrimmedError:
        is_overtaken = True
    if is_overtaken:
        raise ConflictError("nothing was saved: the accounts changed meanwhile. Run it again")
    changes.apply(db, made)


async def _take(lease: Lease) -> None:
    for _ in range(_TAKE_TRIES):
        with contextlib.suppress(ClusterError):
            if await lease.take(by_force=True):
                return
        await asyncio.sleep(0.2)
    raise LostError("the partition cannot be had")


@contextlib.contextmanager
def _capturing(path: Path) -> Iterator[tuple[Db, Capture]]:
    with closing(local_copy.connect(path)) as db:
        capture = Capture(db)
        with db:
            db.execute("BEGIN")
            capture.start(for_every_connection=True)
        yield db, capture


@contextlib.asynccontextmanager
async def _fresh_copy(bus: Bus, journal: int | str) -> AsyncIterator[LocalCopy]:
    with tempfile.TemporaryDirectory(prefix="sleepward-") as folder:
        copy = LocalCopy(Log(bus, journal), Path(folder) / "copy")
        try:
            snapshot = (await asyncio.to_thread(copy.log.last_mark)).snapshot
            if snapshot is None or snapshot.journal_format < len(MIGRATIONS):
                raise InputError("no worker of this version has run yet; start one first")
            await asyncio.to_thread(copy.catch_up_fully)
            yield copy
        finally:
            await asyncio.to_thread(copy.close)
