"""Backing the journal up while the service runs, and restoring it while it does not."""

import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import NamedTuple

from sleepward.alerts.notices import MQTT_CHANNEL, RETAINED_CHANNEL
from storage import backups, outbox
from storage.influx import schema as influx_schema
from storage.journal import FILE_NAME, Db, Journal, refuse_if_closed, sole_service
from storage.tables import audit, erasures
from storage.tables.subjects import list_subjects
from storage.used_folder import LOCK_FILE, LostJournalError
from stream_scoring.errors import ConflictError, InputError, NotFoundError

REPLACED_PREFIX = f"{FILE_NAME}.replaced-"


class Restored(NamedTuple):
    made_at: int | None
    replaced: Path | None  # where the journal that was there has gone
    dropped_notices: int
    erased_since: list[str]  # subjects in the backup that the replaced journal had erased


def back_up(folder: Path, target: Path, *, overwrite: bool = False) -> Path:
    """Returns the backup's path. If `target` is a folder, the file is named after the time."""
    journal, now = folder / FILE_NAME, int(time.time())
    refuse_if_closed(folder)
    if not journal.is_file():
        raise NotFoundError(f"{folder} holds no journal; is --data the service's folder?")
    if target.is_dir():
        target /= f"sleepward-{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%SZ}.sqlite3"
    refuse_to_replace(folder, target, overwrite=overwrite)
    with (
        plain_errors(f"cannot back up to {target}"),
        backups.written_whole(target, f"backup {journal.resolve()}") as partial,
    ):
        backups.copy_journal(journal, partial)
        backups.set_made_at(partial, now)
        if damage := backups.damage_in(partial):
            raise InputError(f"the copy of {journal} is damaged, so it was not kept: {damage}")
    return target


def refuse_to_replace(folder: Path, target: Path, *, overwrite: bool) -> None:
    if target.name.startswith(FILE_NAME) and target.parent.resolve() == folder.resolve():
        raise InputError(f"{target} is the journal's own name; choose another")
    if target.exists() and not (overwrite and target.is_file()):
        raise ConflictError(f"{target} exists already; --overwrite replaces a file")


def restore(
    backup: Path,
    folder: Path,
    *,
    replace: bool = False,
    resend: bool = False,
    action: str = "journal.restore",
) -> Restored:
    """Nothing in `folder` changes until the backup has been copied there and checked."""
    journal = folder / FILE_NAME
    with plain_errors(f"cannot restore {backup}"):
        refuse_if_closed(folder)
        if (log := Path(f"{backup}-wal")).exists() and log.stat().st_size:
            raise InputError(f"{backup} lacks what is in {log.name}; use `sleepward backup` on it")
        backups.check_header(backup)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _service_locked_out(folder):
            if journal.exists() and not replace:
                raise ConflictError(f"{folder} holds a journal; --replace sets it aside")
            with backups.written_whole(journal, "restore") as partial:
                shutil.copyfile(backup, partial)
                if damage := backups.damage_in(partial):
                    raise InputError(f"{backup} is damaged: {damage}")
                with backups.transaction(partial) as db:
                    made_at = backups.take_made_at(db)
                    dropped = 0 if resend else _drop_notices(db)
                    erased, replaced = _erased_since(db, journal), None
                _give_to_owner(partial)
                if journal.exists():
                    names = (folder / f"{REPLACED_PREFIX}{number}" for number in count(1))
                    replaced = next(name for name in names if not name.exists())
                    backups.set_aside(journal, replaced)
                backups.remove_side_files(journal)  # SQLite would apply them to the new file
        note_in_audit(folder, action, {"made_at": made_at})  # this also migrates it
    return Restored(made_at, replaced, dropped, erased)


def start_afresh(folder: Path) -> None:
    """Gives a folder that has lost its journal an empty one."""
    with suppress(LostJournalError), Journal(folder):
        raise ConflictError(f"{folder} holds a journal, so it was left as it is")
    with tempfile.TemporaryDirectory() as scratch:
        with Journal(Path(scratch), create=True) as empty:
            pass
        restore(empty.path, folder, replace=True, action="journal.start_afresh")


def note_in_audit(folder: Path, action: str, detail: dict[str, object] | None = None) -> None:
    with Journal(folder) as journal, journal.write() as db:
        audit.record(db, time.time(), audit.command_line(), action, detail=detail)


@contextmanager
def plain_errors(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{what}: {error.strerror or error}") from None
    except sqlite3.Error as error:
        raise InputError(f"{what}: {error}") from None


@contextmanager
def _service_locked_out(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(sole_service(folder))
        except ConflictError:
            raise ConflictError(f"a service is running on {folder}; stop it first") from None
        _give_to_owner(folder / LOCK_FILE)
        yield


def _give_to_owner(path: Path) -> None:
    """After `sudo sleepward restore`, the service's own user must still be able to open it."""
    if os.geteuid() == 0:
        owner = path.parent.stat()
        os.chown(path, owner.st_uid, owner.st_gid)


def _drop_notices(db: Db) -> int:
    """Drop waiting notices, which were probably sent since. Keep those that clear MQTT state."""
    dropped = 0
    for channel in outbox.backlog(db).keys() - {influx_schema.CHANNEL, RETAINED_CHANNEL}:
        entries = outbox.entries_after(db, channel)
        stale = [entry for entry in entries if channel != MQTT_CHANNEL or entry.payload[1]]
        outbox.remove(db, stale)
        dropped += len(stale)
    return dropped


def _erased_since(backup: Db, journal: Path) -> list[str]:
    try:
        with backups.connect(journal) as db:
            erased = erasures.erased_subjects(db)
    except sqlite3.Error:
        return []  # it is missing or damaged, which may be why it is being restored
    return [
        f"{subject.site}/{subject.id}"
        for subject in list_subjects(backup)
        if erased.get(subject.key) == erasures.digest_of(subject.site, subject.id)
    ]
