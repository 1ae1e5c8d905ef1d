"""Moves stored epochs to those who really wore the device, and scores both records again."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sleepward.processing.processor import score_and_store
from sleepward.processing.scoring import Mode
from sleepward.processing.stream_cache import load_stream, save_stream
from sleepward.residents import history_import, recomputation
from sleepward.runtime.context import WriteTransaction
from storage.tables import epoch_changes, epoch_log, progress
from storage.tables import epochs as epoch_store
from storage.tables.devices import device_changes
from storage.tables.epochs import END_OF_TIME
from storage.tables.progress import Progress
from storage.tables.rescores import invalidate_rescore
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.epochs import Epoch, State, jitter_tolerance
from stream_scoring.errors import ConflictError

MAX_MOVED_DAYS = 31
# A move's far end can be as old again, and all that follows it is scored anew.
MAX_RESCORED_DAYS = 2 * MAX_MOVED_DAYS
_DAY = 86_400
# A night or a rhythm that goes is stamped at most this long before the first moved epoch.
_SUMMARY_SECONDS = 3 * _DAY


class Move(NamedTuple):
    """A span of one device's time that gets another wearer. Both are subjects' keys."""

    device: str
    since: int
    until: int
    former: int | None
    wearer: int


class _Stored(NamedTuple):
    epoch: Epoch
    is_passed: bool  # its stream no longer waited for anything before it


def move_epochs(tx: WriteTransaction, moves: Sequence[Move]) -> None:
    lost, gained = defaultdict[int, list[Move]](list), defaultdict[int, list[_Stored]](list)
    for move in moves:
        if move.former and (found := _read(tx, move.former, move.since, move.until)):
            lost[move.former].append(move._replace(since=found[0].epoch.time))
            gained[move.wearer] += found
    for move in moves:
        for key in filter(None, (move.former, move.wearer)):
            note_device_changes(tx, subject_by_key(tx.db, key), move.since)
    counted = tx.counts["epochs_stored"]
    for key in sorted({*lost, *gained}):
        _rewrite(tx, subject_by_key(tx.db, key), lost[key], gained[key])
    tx.counts["epochs_stored"] = counted


def note_device_changes(tx: WriteTransaction, subject: Subject, since: int) -> None:
    """Have the scorers learn afresh at each: scale, noise floor and temperature are a device's."""
    stream = load_stream(tx, subject)
    recorded = (at for at in device_changes(tx.db, subject.key) if at <= tx.time)
    changes = [at for at in recorded if at >= since or at in stream.device_changes]
    if changes != stream.device_changes:
        stream.device_changes = changes
        save_stream(tx, subject, stream)


def _read(
    tx: WriteTransaction, key: int, since: int, until: int, max_days: int = MAX_MOVED_DAYS
) -> list[_Stored]:
    beyond = epoch_store.next_epoch_time(tx.db, key, since) + max_days * _DAY + 1
    if epoch_store.next_epoch_time(tx.db, key, beyond) < until:
        verb = "move" if max_days == MAX_MOVED_DAYS else "rescore"
        raise ConflictError(f"that would {verb} more than {max_days} days of stored epochs")
    epochs = epoch_store.read_epochs(tx.db, key, since, until)
    cursor = load_stream(tx, subject_by_key(tx.db, key)).ordered if epochs else None
    return [_Stored(epoch, bool(cursor and epoch.time < cursor.time)) for epoch in epochs]


def _rewrite(
    tx: WriteTransaction, subject: Subject, lost: list[Move], gained: list[_Stored]
) -> None:
    since = min([*(move.since for move in lost), *(each.epoch.time for each in gained)])
    own = _read(tx, subject.key, since, END_OF_TIME, MAX_RESCORED_DAYS)
    kept = [each for each in own if not any(m.since <= each.epoch.time < m.until for m in lost)]
    if own:
        _cut(tx, subject, since)
        note_device_changes(tx, subject, since)
    for run in _runs(_merged(kept, gained)):
        if run[0].is_passed:
            history_import.close_gap(tx, subject)
        score_and_store(
            tx, {subject: [each.epoch for each in run]}, Mode(settle=not run[0].is_passed)
        )
    if subject.discharged_at:
        score_and_store(tx, {subject: ()}, Mode(close=True))
    if own or subject.discharged_at:
        recomputation.after_moved_epochs(tx, subject, since)


def _cut(tx: WriteTransaction, subject: Subject, since: int) -> None:
    """Remove their epochs from `since` on, and leave the monitor idle until it is replaced."""
    db, key = tx.db, subject.key
    stream, state = load_stream(tx, subject), progress.get_progress(db, key) or Progress(key)
    epoch_changes.delete_epochs(db, key, since)
    epoch_log.delete_of(db, key)  # or an erasure of the real wearer would miss these copies
    invalidate_rescore(db, key)
    recomputation.repair_influx(tx, subject, since - _SUMMARY_SECONDS)
    last = epoch_store.last_epoch_time(db, key)
    if last is None:
        progress.forget(db, key, "streams")
        state = Progress(key)
    else:
        (last_epoch,) = epoch_store.read_epochs(db, key, last)
        stream.cut(since, last_epoch)
        save_stream(tx, subject, stream)
        newest, unknown = last + last_epoch.seconds, State.MISSING.value
        state = replace(state, newest=newest, sleep=unknown, rest=unknown)
    state.aggregation_watermark = state.aggregation_newest = END_OF_TIME
    progress.save_progress(db, [state])
    if last is not None:
        score_and_store(tx, {subject: ()})


def _merged(kept: list[_Stored], gained: list[_Stored]) -> list[_Stored]:
    """Where two overlap, their own reading stands, and a row without one gives way."""

    def is_empty(stored: _Stored) -> bool:
        return stored.epoch.count is None and not stored.epoch.off_wrist

    merged = [each for each in kept if not is_empty(each)]
    for layer in (gained, list(filter(is_empty, kept))):
        taken = [each.epoch for each in merged]
        merged += [each for each in layer if not _is_covered(each.epoch, taken)]
        merged.sort(key=lambda each: each.epoch.time)
    return merged


def _is_covered(epoch: Epoch, taken: list[Epoch]) -> bool:
    """Two devices' grids differ, so an epoch that only reaches into a neighbour is kept."""
    start = epoch.time + jitter_tolerance(epoch.seconds)
    place = bisect_left(taken, start + 1, key=lambda other: other.time)
    before = taken[place - 1] if place else None
    return bool(before and before.time + before.seconds >= epoch.time + epoch.seconds)


def _runs(stored: list[_Stored]) -> Iterator[list[_Stored]]:
    start = 0
    for place in range(1, len(stored) + 1):
        before = stored[place - 1].epoch
        if place == len(stored) or stored[place].epoch.time >= before.time + 2 * before.seconds:
            yield stored[start:place]
            start = place
