"""Calls a subject's monitor when it is due, and files its nights, rhythms and findings."""

import json
from collections.abc import Iterable
from functools import partial

from sleepward.service import alert_desk
from sleepward.service.home import Change, View
from storage import influx_schema, summaries
from storage.epochs import MinuteReader, next_epoch_time
from storage.progress import Progress, get_checkpoint, save_checkpoints
from storage.subjects import Subject
from stream_scoring.daily.monitor import Monitor, Policy
from stream_scoring.daily.records import Cleared, Event, Finding, Night, Rhythm
from stream_scoring.epochs import State

# No night that is still open began longer than this before the last review.
_DIARY_SECONDS = 4 * 86_400
# Finals trail the newest epoch by up to two hours.
_CURRENT_SECONDS = 3 * 3600


def review(change: Change, subject: Subject, progress: Progress, *, close: bool = False) -> None:
    """`close` finishes the night and the day under way, as at a discharge."""
    if not (close or progress.is_review_due):
        return
    db, key = change.db, subject.key
    monitor = Monitor(
        change.zone(subject.site),
        policy_of(change, subject),
        get_checkpoint(db, "monitors", key),
        summaries.read_diary(db, key, progress.review_final_through - _DIARY_SECONDS),
    )
    if close:
        events = monitor.close(MinuteReader(db, key), progress.first, progress.newest)
    else:
        events = catch_up(change, subject, monitor, progress)
    file_events(change, subject, events)
    is_current = change.now.age_of(progress.final_through) < _CURRENT_SECONDS
    if is_current and not change.is_history and progress.sleep == State.OFF_WRIST:
        alert_desk.announce_if_lasting(change, subject, "off_wrist")
    save_checkpoints(db, "monitors", [(key, monitor.checkpoint())])
    due = monitor.due  # but not before more data has come
    progress.review_final_through = max(due.final_through, progress.final_through + 1)
    progress.review_newest = max(due.newest, progress.newest + 1)


def catch_up(view: View, subject: Subject, monitor: Monitor, progress: Progress) -> list[Event]:
    read, first, through = (
        MinuteReader(view.db, subject.key),
        progress.first,
        progress.final_through,
    )
    next_epoch = partial(next_epoch_time, view.db, subject.key)
    events = monitor.skip_absences(read, first, through, next_epoch)
    return events + monitor.advance(read, first, through, progress.newest)


def policy_of(view: View, subject: Subject) -> Policy:
    # Silence is watched on the service's clock: a monitor would see a gap only once it had ended.
    own = json.loads(subject.policy) | {"report_gaps": False}
    return view.settings.alerts.model_copy(update=own)


def file_events(change: Change, subject: Subject, events: Iterable[Event]) -> None:
    zone = change.zone(subject.site)
    for event in events:
        match event:
            case Night() if summaries.add_night(change.db, subject.key, event):
                change.to_influx([influx_schema.night_point(subject, event, zone)])
            case Rhythm() if summaries.add_rhythm(change.db, subject.key, event):
                change.to_influx([influx_schema.rhythm_point(subject, event, zone)])
            case Finding() if subject.watched:
                alert_desk.open_alert(change, subject.site, subject, event)
            case Cleared():
                alert_desk.clear(change, subject.site, subject.id, event.kind, event.at)
