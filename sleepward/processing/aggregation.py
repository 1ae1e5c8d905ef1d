"""Daily aggregation: runs a subject's monitor when due, and stores its nights and alerts."""

import json
from collections.abc import Iterable
from functools import lru_cache, partial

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
from stream_scoring.daily.monitor import Monitor, Policy, Read
from stream_scoring.daily.records import Cleared, Confirmed, Event, Finding, Night, Rhythm, Worsened

# No night that is still open began longer than this before the last aggregation.
_DIARY_SECONDS = 4 * 86_400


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
    db, key = tx.db, subject.key
    read = read or MinuteReader(db, key)
    checkpoint = get_checkpoint(db, "monitors", key)
    monitor = monitor_of(tx, subject, checkpoint, progress.aggregation_watermark - _DIARY_SECONDS)
    if close:
        events = monitor.close(read, progress.first, progress.newest)
    else:
        events = _advance(monitor, read, progress)
    file_events(tx, subject, events)
    checkpoint = monitor.checkpoint()
    save_checkpoints(db, "monitors", [(key, checkpoint)])
    if not close:
        keep_if_first_of_week(db, key, PastMonitor(progress.newest, checkpoint))
    due = monitor.due  # but not before more data has come
    progress.aggregation_watermark = max(due.watermark, progress.watermark + 1)
    progress.aggregation_newest = max(due.newest, progress.newest + 1)


def monitor_of(
    tx: ReadTransaction, subject: Subject, checkpoint: bytes | None = None, diary_from: int = 0
) -> Monitor:
    diary = summaries.read_diary(tx.db, subject.key, diary_from)
    changes = device_changes(tx.db, subject.key)
    next_epoch = partial(next_epoch_time, tx.db, subject.key)
    zone, policy = tx.zone(subject.site), policy_of(tx, subject)
    exclusions = read_exclusions(tx.db, subject.key)
    return Monitor(zone, policy, checkpoint, diary, changes, next_epoch, exclusions)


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
