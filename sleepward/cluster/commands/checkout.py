"""Checks a journal out of the cluster as an ordinary data folder, for the ordinary commands."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError, Nodes
from sleepward.cluster.nodes.lease import Lease, LeaseLostError
from sleepward.cluster.replication.journals import SharedJournal, claim, replace
from sleepward.cluster.replication.local_copy import LocalCopy
from sleepward.cluster.replication.log import Log, TrimmedError, new_id
from storage.journal import FILE_NAME, Db
from storage.migrations import MIGRATIONS
from storage.replication import changes, copies
from storage.replication.changes import Capture, TableChanges
from storage.replication.copies import Position
from stream_scoring.errors import ConflictError, InputError

T = TypeVar("T")

ACCOUNT_TABLES = {"users", "tokens", "sessions", "credentials"}
_IN_ANY_JOURNAL = {"meta", "counters", "audit"}
# More than this goes as a snapshot, since an entry of the log is held in memory.
_MAX_LOGGED_ROWS = 200_000
_TAKE_TRIES = 20


async def copy_out(nodes: Nodes, journal: int | str, folder: Path) -> None:
    """The journal as it is now. Its owner carries on meanwhile."""

    def save(copy: LocalCopy) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = folder / "unfinished.sqlite3"
        copies.save_as(copy.path, draft)
        with closing(copies.connect(draft)) as db:
            copies.drop_position(db)
        draft.rename(folder / FILE_NAME)

    async with fresh_copy(nodes, journal) as copy:
        await asyncio.to_thread(save, copy)


async def change_partition(
    nodes: Nodes, partition: int, work: Callable[[Path], T], only_site: str | None
) -> T:
    """An exclusive checkout: messages wait while `work` runs. Saves all its changes or none."""
    lease, owner = Lease(nodes, partition), new_id()

    def run(copy: LocalCopy) -> T:
        after = claim(copy, owner, lease.check)
        copy.close()
        (folder := copy.folder / "command").mkdir()
        path = copy.path.rename(folder / FILE_NAME)
        with _capturing(path) as (db, capture):
            schema = copies.schema_version(db)
            result = work(folder)
            has_new_schema = copies.schema_version(db) != schema
            tables = capture.changed_tables()
            if tables & ACCOUNT_TABLES:
                raise InputError("nothing was saved: accounts belong to no site, so omit --site")
            if only_site and (others := capture.changed_sites() - {only_site}):
                raise InputError(
                    f"nothing was saved: it changed site {min(others)}. Name {only_site} in the"
                    " command too"
                )
            # What was erased must not stay behind in the log, or in an older snapshot.
            if "erasures" in tables or has_new_schema or capture.count() > _MAX_LOGGED_ROWS:
                capture.remove()
                copies.empty_wal(db)
                replace(copy.log, after, owner, path, lease.check)
            elif tables:
                copy.log.append(after, "changes", changes.encode(capture.take()), lease.check)
        return result

    async with fresh_copy(nodes, partition) as copy:
        await _take(lease)
        keeping = asyncio.create_task(lease.keep())
        try:
            return await asyncio.to_thread(run, copy)
        finally:
            keeping.cancel()
            await asyncio.gather(keeping, return_exceptions=True)
            await lease.release()


async def change_accounts(nodes: Nodes, work: Callable[[Path], T]) -> T:
    """Logins go on meanwhile, so this fails if one of them has changed the same rows."""

    def run(copy: LocalCopy) -> T:
        folder, before = copy.folder / "command", copy.position()
        folder.mkdir()
        copies.save_as(copy.path, folder / FILE_NAME)
        with _capturing(folder / FILE_NAME) as (_, capture):
            result = work(folder)
            if capture.changed_tables() - ACCOUNT_TABLES - _IN_ANY_JOURNAL:
                raise InputError("nothing was saved: say which site it is for, with --site")
            made = capture.take()
        if made:
            with SharedJournal(copy) as journal, journal.write() as db:
                _apply_unless_conflicting(db, copy.log, before, made)
        return result

    async with fresh_copy(nodes, names.SHARED) as copy:
        return await asyncio.to_thread(run, copy)


def _apply_unless_conflicting(db: Db, log: Log, before: Position, made: list[TableChanges]) -> None:
    # Nothing refers to an audit entry's number, so ours can simply follow the newest.
    for table in made:
        if table.name == "audit":
            table.written[:] = [(None, *row[1:]) for row in table.written]
    ours, has_conflict = changes.rows_touched(made), False
    try:
        for entries, _ in log.read(before.sequence):
            for entry in entries:
                if entry.kind == "changes":
                    theirs = changes.rows_touched(changes.decode(entry.body))
                    # Revocations are numbered, so two at once clash even on different rows.
                    both = {row[0] for row in ours} & {row[0] for row in theirs}
                    has_conflict |= bool(ours & theirs) or "credentials" in both
    except TrimmedError:
        has_conflict = True
    if has_conflict:
        raise ConflictError("nothing was saved: the accounts changed meanwhile. Run it again")
    changes.apply(db, made)


async def _take(lease: Lease) -> None:
    for _ in range(_TAKE_TRIES):
        with contextlib.suppress(ClusterError):
            if await lease.take(by_force=True):
                return
        await asyncio.sleep(0.2)
    raise LeaseLostError("the partition cannot be checked out")


@contextlib.contextmanager
def _capturing(path: Path) -> Iterator[tuple[Db, Capture]]:
    with closing(copies.connect(path)) as db:
        capture = Capture(db)
        with copies.transaction(db):
            capture.start(for_every_connection=True)
        yield db, capture


@contextlib.asynccontextmanager
async def fresh_copy(nodes: Nodes, journal: int | str) -> AsyncIterator[LocalCopy]:
    with tempfile.TemporaryDirectory(prefix="sleepward-") as folder:
        copy = LocalCopy(Log(nodes, journal), Path(folder) / "copy")
        try:
            snapshot = (await asyncio.to_thread(copy.log.last_record)).snapshot
            if snapshot is None or snapshot.journal_format < len(MIGRATIONS):
                raise InputError("no worker of this version has run yet; start one first")
            await asyncio.to_thread(copy.catch_up_fully)
            yield copy
        finally:
            await asyncio.to_thread(copy.close)
