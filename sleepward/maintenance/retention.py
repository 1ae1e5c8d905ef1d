"""Deletes what is older than `retention_days`, a little at a time, in one sweep a day."""

import json
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from sleepward.processing.stream_cache import load_stream, save_stream
from sleepward.runtime.context import WriteTransaction
from storage.journal import get_meta, set_meta
from storage.queries import expiry
from storage.tables import counter_readings, progress
from storage.tables.subjects import subject_by_key
from stream_scoring.engine.warm_up import REWIND_SECONDS

EPOCHS_PER_SLICE = 2000
ROWS_PER_SLICE = 200
_DAY = 86_400
_CLOCK_CHECK_SECONDS = 600
# How much faster than real time the trusted time may catch up, as after a month switched off.
_CATCH_UP = 2


@dataclass
class _State:
    version: int = 1
    trusted: float = 0  # a time that has surely passed, even if the wall clock is wrong
    looked_at: float | None = None  # the service's uptime at the last clock check
    confirmed: bool = False  # a device has once agreed with the wall clock
    before: int = 0  # the cut-off time of the last sweep
    subject: int | None = None  # the last subject key that the sweep has done; None: all
    alert: str | None = None  # the same, for alert ids


def prune(tx: WriteTransaction) -> bool:
    """Do a few milliseconds of the sweep. Returns whether work remains."""
    days = tx.settings.retention_days
    if days is None:
        return False
    state = _State(**json.loads(get_meta(tx.db, "retention") or "{}"))
    must_check = (
        state.looked_at is None or not 0 <= tx.now.uptime - state.looked_at < _CLOCK_CHECK_SECONDS
    )
    if must_check:
        _move_trusted_time(tx, state)
    before = (int(min(state.trusted, tx.now.wall)) // _DAY - days) * _DAY
    is_idle = state.subject is None and state.alert is None
    if is_idle and before != state.before:
        state.subject, state.alert = 0, ""
        expiry.delete_old_dead_letters(tx.db, before)
        counter_readings.delete_older_than(tx.db, before)
    elif is_idle and not must_check:
        return False
    # A longer retention takes effect in the middle of a sweep too; a later day waits for the next.
    state.before = before if is_idle else min(before, state.before)
    if state.subject is not None:
        state.subject = _prune_subjects(tx, state.subject, state.before)
    elif state.alert is not None:
        state.alert = expiry.delete_old_alerts(tx.db, state.alert, state.before, ROWS_PER_SLICE)
    set_meta(tx.db, "retention", json.dumps(asdict(state)))
    return state.subject is not None or state.alert is not None


def _move_trusted_time(tx: WriteTransaction, state: _State) -> None:
    """Advance by the service's uptime, so that a wall clock that jumps ahead deletes nothing."""
    wall, uptime = tx.now.wall, tx.now.uptime
    passed = 0 if state.looked_at is None else max(0, uptime - state.looked_at)
    trusted = state.trusted + passed
    if not state.confirmed or wall - trusted > _CLOCK_CHECK_SECONDS:
        newest = expiry.newest_data(tx.db)
        seen = min(newest, trusted + passed * (_CATCH_UP - 1)) if state.confirmed else newest
        trusted = max(trusted, seen)
        state.confirmed |= abs(wall - newest) < _DAY
    state.trusted, state.looked_at = max(state.trusted, min(trusted, wall)), uptime


def _prune_subjects(tx: WriteTransaction, done: int, before: int) -> int | None:
    # A day's margin, so that in every zone a night goes only after all its epochs.
    date = datetime.fromtimestamp(before - _DAY, UTC).date().isoformat()
    subjects = expiry.subjects_after(tx.db, done, before, date, ROWS_PER_SLICE)
    for key, has_expired in subjects:
        if has_expired:
            return key if _prune_subject(tx, key, before, date) else key - 1
    return subjects[-1][0] if len(subjects) == ROWS_PER_SLICE else None


def _prune_subject(tx: WriteTransaction, key: int, before: int, date: str) -> bool:
    """Returns whether the subject is done."""
    db, state = tx.db, progress.get_progress(tx.db, key)
    if state and state.deadline is not None:
        # The stream is still open. Keep the epochs that a change of scorer would read again.
        before = min(before, state.watermark - REWIND_SECONDS)
    elif state and state.newest - REWIND_SECONDS < before < state.newest:
        subject = subject_by_key(db, key)
        save_stream(tx, subject, load_stream(tx, subject))  # checkpoint before its epochs go
    deleted = expiry.delete_oldest_epochs(db, key, before, EPOCHS_PER_SLICE)
    if deleted:
        expiry.note_pruned(db, key, before)
    if state and state.deadline is None and state.newest <= before:
        # Checkpoints hold counts and nights too.
        progress.forget(db, key, "streams", "monitors", "progress")
    if deleted == EPOCHS_PER_SLICE:
        return False
    expiry.delete_old_summaries(db, key, before, date)
    return True
