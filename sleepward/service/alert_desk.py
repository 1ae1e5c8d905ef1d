"""Opens alerts and moves them through their life. Each change is stored, then sent on."""

import hashlib
from collections.abc import Container
from dataclasses import replace

from sleepward.notify.notices import announce_alert
from sleepward.service import clock_jumps
from sleepward.service.home import Change
from storage.alerts import get_alert, latest_alert, list_alerts, save_alert, snoozes_ended
from storage.influx_schema import alert_point, alert_state_point
from storage.subjects import Subject
from stream_scoring.alerts import Action, Alert, next_state
from stream_scoring.daily.records import Finding
from stream_scoring.errors import InputError, NotFoundError

MAX_SNOOZE_MINUTES = 7 * 24 * 60
# A finding older than this comes from history, and nobody is told. The longer limit leaves room
# for a hole's grace, and for a device that uploads only a few times a day.
NEWS_SECONDS = 12 * 3600
LIVE_NEWS_SECONDS = 3600


def open_alert(change: Change, site: str, subject: Subject | None, finding: Finding) -> None:
    """Does nothing if this finding was seen before, or its condition already has an alert."""
    subject_id = subject.id if subject else None
    identity = f"{site}/{subject_id or ''}/{finding.kind}/{finding.raised_at}"
    alert_id = hashlib.sha256(identity.encode()).hexdigest()[:16]
    previous = latest_alert(change.db, site, subject_id, finding.kind)
    if get_alert(change.db, alert_id) or (previous and previous.state != "resolved"):
        return
    news_seconds = LIVE_NEWS_SECONDS if finding.category == "live" else NEWS_SECONDS
    alert = Alert(
        id=alert_id,
        site=site,
        subject=subject_id,
        kind=finding.kind,
        category=finding.category,
        message=finding.message,
        raised_at=finding.raised_at,
        changed_at=max(finding.raised_at, previous.changed_at + 1 if previous else 0),
        from_history=change.is_history or change.now.age_of(finding.raised_at) > news_seconds,
    )
    change.counts["alerts_opened"] += 1
    _record(change, alert, "opened")


def clear(change: Change, site: str, subject_id: str | None, kind: str, at: int) -> None:
    """The condition has ended."""
    alert = latest_alert(change.db, site, subject_id, kind)
    # An alert may have been raised by a clock that has since gone back.
    if alert and at >= min(alert.raised_at, change.time):
        _move(change, alert, "resolve", at)


def resolve_all(
    change: Change, subject: Subject, raised_from: int = 0, categories: Container[str] | None = None
) -> None:
    for alert in list_alerts(change.db, subject.site, subject.id, unresolved=True):
        if alert.raised_at >= raised_from and (categories is None or alert.category in categories):
            _move(change, alert, "resolve", change.time)


def announce_if_lasting(change: Change, subject: Subject, kind: str) -> None:
    """A condition that began in a backlog still holds in live data, so it is news after all."""
    alert = latest_alert(change.db, subject.site, subject.id, kind)
    if alert and alert.from_history and alert.state == "open":
        _record(
            change, replace(alert, from_history=False, changed_at=alert.changed_at + 1), "opened"
        )


def act(change: Change, alert_id: str, action: Action, snooze_minutes: float = 60) -> Alert:
    """What a member of staff does. A resolved alert stays so while its condition lasts."""
    clock_jumps.follow(change)
    alert = get_alert(change.db, alert_id)
    if alert is None:
        raise NotFoundError(f"there is no alert {alert_id!r}")
    if not 0 < snooze_minutes <= MAX_SNOOZE_MINUTES:
        raise InputError(f"a snooze lasts more than 0 and at most {MAX_SNOOZE_MINUTES} minutes")
    until = change.time + round(snooze_minutes * 60) if action == "snooze" else None
    return _move(change, alert, action, change.time, until)


def wake_snoozed(change: Change) -> None:
    clock_jumps.follow(change)
    for alert in snoozes_ended(change.db, change.time):
        # Someone asked to be reminded, so it is news now, however it was found.
        _move(change, replace(alert, from_history=False), "wake", change.time)


def _move(change: Change, alert: Alert, action: Action, at: int, until: int | None = None) -> Alert:
    state = next_state(alert.state, action)
    if (state, until) == (alert.state, alert.snoozed_until):
        return alert
    alert = replace(
        alert,
        state=state,
        snoozed_until=until,
        revision=alert.revision + 1,
        # Always later than the change before, since it is the key of a point in InfluxDB.
        changed_at=max(at, alert.changed_at + 1),
    )
    _record(change, alert, "reopened" if action == "wake" else state)
    return alert


def _record(change: Change, alert: Alert, event: str) -> None:
    save_alert(change.db, alert)
    change.to_influx([alert_point(alert), alert_state_point(alert, change.stamp())])
    if not (alert.from_history or change.is_history):
        announce_alert(change, alert, event)
