"""Daily aggregation: runs a subject's monitor when due, and stores its nights and alerts."""

import json
from collections.abc import Callable, Iterable, Sequence
from datetime import tzinfo
from functools import lru_cache, partial
from typing import NamedTuple, Self

from sleepward.alerts import lifecycle
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.influx import schema as influx_schema
from storage.tables import summaries
from storage.tables.devices import device_changes
from storage.tables.epochs import MinuteReader, next_epoch_time
from storage.tables.exclusions import read_exclusions
from storage.tables.past_monitors import PastMonitor, keep_if_first_of_week
from storage.tables.progress import Progress, get_checkpoint, save_checkpoints
from storage.tables.subjects import Subject
from stream_scoring.daily.exclusions import Exclusions
from stream_scoring.daily.monitor import Due, Monitor, Policy, Read
from stream_scoring.daily.records import (
    Cleared,
    Confirmed,
    DiaryEntry,
    Event,
    Finding,
    Night,
    Rhythm,
    Worsened,
)

# No night that is still open began longer than this before the last aggregation.
_DIARY_SECONDS = 4 * 86_400


class MonitorInputs(NamedTuple):
    """All that a monitor is made from, apart from the epochs."""

    zone: tzinfo
    policy: Policy
    checkpoint: bytes | None
    diary: Sequence[DiaryEntry]
    device_changes: Sequence[int]
    exclusions: Exclusions

    def monitor(self, next_epoch: Callable[[int], int] = lambda time: time) -> Monitor:
        zone, policy, checkpoint, diary, changes, exclusions = self
        return Monitor(zone, policy, checkpoint, diary, changes, next_epoch, exclusions)


class Aggregated(NamedTuple):
    events: list[Event]
    checkpoint: bytes
    newest: int  # it has read nothing after this
    due: Due

    @classmethod
    def of(cls, monitor: Monitor, events: list[Event], watermark: int, newest: int) -> Self:
        due = monitor.due  # but not before more data has come
        due = Due(max(due.watermark, watermark + 1), max(due.newest, newest + 1))
        return cls(events, monitor.checkpoint(), newest, due)


def aggregate(
    tx: WriteTransaction,
    subject: Subject,
    progress: Progress,
    read: Read | None = None,
    *,
    close: bool = False,
) -> None:
    """`close` finishes the night and the day under way, as at a discharge.

    `read` is a `MinuteReader` of theirs, if the caller can make one more cheaply.
    """
    if not (close or progress.is_aggregation_due):
        return
    read = read or MinuteReader(tx.db, subject.key)
    next_epoch = partial(next_epoch_time, tx.db, subject.key)
    monitor = current_inputs(tx, subject, progress).monitor(next_epoch)
    if close:
        events = monitor.close(read, progress.first, progress.newest)
    else:
        events = _advance(monitor, read, progress)
    result = Aggregated.of(monitor, events, progress.watermark, progress.newest)
    store_aggregated(tx, subject, progress, result, is_closed=close)


def store_aggregated(
    tx: WriteTransaction,
    subject: Subject,
    progress: Progress,
    result: Aggregated,
    *,
    is_closed: bool = False,
) -> None:
    """The caller saves `progress`."""
    file_events(tx, subject, result.events)
    save_checkpoints(tx.db, "monitors", [(subject.key, result.checkpoint)])
    if not is_closed:
        keep_if_first_of_week(tx.db, subject.key, PastMonitor(result.newest, result.checkpoint))
    progress.aggregation_watermark, progress.aggregation_newest = result.due


def current_inputs(tx: ReadTransaction, subject: Subject, progress: Progress) -> MonitorInputs:
    checkpoint = get_checkpoint(tx.db, "monitors", subject.key)
    return _inputs(tx, subject, checkpoint, progress.aggregation_watermark - _DIARY_SECONDS)


def monitor_of(tx: ReadTransaction, subject: Subject, checkpoint: bytes | None = None) -> Monitor:
    next_epoch = partial(next_epoch_time, tx.db, subject.key)
    return _inputs(tx, subject, checkpoint, diary_from=0).monitor(next_epoch)


def _inputs(
    tx: ReadTransaction, subject: Subject, checkpoint: bytes | None, diary_from: int
) -> MonitorInputs:
    return MonitorInputs(
        tx.zone(subject.site),
        policy_of(tx, subject),
        checkpoint,
        summaries.read_diary(tx.db, subject.key, diary_from),
        device_changes(tx.db, subject.key),
        read_exclusions(tx.db, subject.key),
    )


def note_scorer_change(tx: WriteTransaction, subject: Subject, at: int) -> None:
    """States from `at` on come from another scorer or model, whose totals must raise no alert."""
    if checkpoint := get_checkpoint(tx.db, "monitors", subject.key):
        monitor = Monitor(tx.zone(subject.site), policy_of(tx, subject), checkpoint)
        monitor.change_scorer(at)
        save_checkpoints(tx.db, "monitors", [(subject.key, monitor.checkpoint())])


def catch_up(
    tx: ReadTransaction, subject: Subject, monitor: Monitor, progress: Progress
) -> list[Event]:
    return _advance(monitor, MinuteReader(tx.db, subject.key), progress)


def _advance(monitor: Monitor, read: Read, progress: Progress) -> list[Event]:
    times = progress.first, progress.watermark, progress.newest
    read(*monitor.likely_read(*times))  # into the reader's cache
    return monitor.advance(read, *times)


def policy_of(tx: ReadTransaction, subject: Subject) -> Policy:
    return _policy(tx.settings.alerts, subject.policy)


@lru_cache(maxsize=64)
def _policy(general: Policy, own: str) -> Policy:
    # Silence is watched on the service's clock: a monitor would see a gap only once it had ended.
    return general.model_copy(update=json.loads(own) | {"report_gaps": False})


def file_events(tx: WriteTransaction, subject: Subject, events: Iterable[Event]) -> None:
    zone = tx.zone(subject.site)
    for event in events:
        match event:
            case Night() if summaries.add_night(tx.db, subject.key, event):
                tx.to_influx([influx_schema.night_point(subject, event, zone)])
            case Rhythm() if summaries.add_rhythm(tx.db, subject.key, event):
                tx.to_influx([influx_schema.rhythm_point(subject, event, zone)])
            case Finding() if subject.is_monitored:
                lifecycle.open_alert(tx, subject.site, subject, event)
            case Worsened() if subject.is_monitored:
                lifecycle.worsen(tx, subject, event)
            case Confirmed():
                lifecycle.confirm(tx, subject, event)
            case Cleared(kind, at, withdrawn):
                lifecycle.clear(tx, subject.site, subject.id, kind, at, withdrawn=withdrawn)
