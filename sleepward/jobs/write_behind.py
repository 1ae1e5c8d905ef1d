"""The bulk writes that batches leave for later, so that each of them is one append."""

import json
import math
import time
from collections.abc import Callable
from typing import TypeVar

from sleepward.runtime.context import WriteTransaction
from storage.journal import Db, get_meta, on_rollback, set_meta
from storage.tables import devices, epoch_log, progress
from storage.tables.epoch_changes import fold

Key = TypeVar("Key")

_ROWS_PER_SLICE = 4000
# Other processes search the log's tail batch by batch, so it is kept short.
_TAIL_SECONDS, _TAIL_BATCHES = 60, 1000
# Four hours of marks: by then, a subject who sends each minute has had their own fold.
_MARK_SECONDS, _MARKS_KEPT = 15 * 60, 17
_FOLD_SLICE_SECONDS, _FOLDS_PER_SLICE = 0.05, 100


class LogIndexing:
    """Copies the newest progress in the log's tail to the table, in the table's order."""

    def __init__(self) -> None:
        self._subjects: list[int] = []
        self._through, self._began = 0, -math.inf

    def __call__(self, tx: WriteTransaction) -> bool:
        last_batch, tail_after, _ = epoch_log.extent(tx.db)
        if not self._subjects:
            is_old = not 0 <= tx.now.uptime - self._began < _TAIL_SECONDS
            if last_batch - tail_after < (1 if is_old else _TAIL_BATCHES):
                return False
            self._subjects = sorted(epoch_log.whole_tail(tx.db))
            self._through, self._began = last_batch, tx.now.uptime
        _write_slice(tx.db, progress.take_in_tail, self._subjects)
        if not self._subjects:
            epoch_log.shorten_tail(tx.db, self._through)
        return bool(self._subjects)


class DeviceSaving:
    def __init__(self) -> None:
        self._devices: list[tuple[str, str]] = []

    def __call__(self, tx: WriteTransaction) -> bool:
        self._devices = self._devices or devices.unsaved_devices(tx.db)
        _write_slice(tx.db, devices.save_heard, self._devices)
        return bool(self._devices)


def _write_slice(db: Db, write: Callable[[Db, list[Key]], None], waiting: list[Key]) -> None:
    """Takes the slice off `waiting`. A rollback empties that, so that the job begins again."""
    on_rollback(db, waiting.clear)
    write(db, waiting[:_ROWS_PER_SLICE])
    del waiting[:_ROWS_PER_SLICE]


def trim_log(tx: WriteTransaction) -> bool:
    """Folds the entries that have waited too long, and deletes what everyone has folded.

    The log is deleted from its start, so one subject who seldom sends would keep everyone's.
    """
    db, end = tx.db, time.monotonic() + _FOLD_SLICE_SECONDS
    tail_after = epoch_log.extent(db).tail_after
    marks = _marks(tx, tail_after)
    overdue = progress.unfolded_subjects(
        db, quiet_after=marks[-2], unfolded_since=marks[0], limit=_FOLDS_PER_SLICE
    )
    for subject in overdue:
        fold(db, subject)
        if time.monotonic() >= end:
            break
    needed_from = progress.first_unfolded_batch(db) or tail_after + 1
    deleted = epoch_log.delete_before(db, needed_from, _ROWS_PER_SLICE)
    return deleted == _ROWS_PER_SLICE or bool(overdue)


def _marks(tx: WriteTransaction, batch: int) -> list[int]:
    """How far the log had got at each of the last quarters of an hour, oldest first."""
    marks: list[int]
    *marks, marked_at = json.loads(get_meta(tx.db, "log_marks") or "[0, 0, 0]")
    if batch != marks[-2] and not 0 <= tx.now.uptime - marked_at < _MARK_SECONDS:
        marks = [*marks, batch][-_MARKS_KEPT:]
        set_meta(tx.db, "log_marks", json.dumps([*marks, tx.now.uptime]))
    return marks
