"""Opens alerts and moves them through their life. Each change is stored, then sent on."""

import hashlib
from collections.abc import Container
from dataclasses import replace

from sleepward.alerts import clock_jumps
from sleepward.alerts.notices import announce_alert
from sleepward.runtime.context import WriteTransaction
from storage.influx.schema import alert_point, alert_state_point
from storage.tables.alerts import get_alert, latest_alert, list_alerts, save_alert, snoozes_ended
from storage.tables.subjects import Subject
from stream_scoring.daily.alerts import Action, Alert, next_state
from stream_scoring.daily.records import Finding
from stream_scoring.errors import InputError, NotFoundError

MAX_SNOOZE_MINUTES = 7 * 24 * 60
# A finding older than this comes from history, and nobody is told. The longer limit leaves room
# for a hole's grace, and for a device that uploads only a few times a day.
NEWS_SECONDS = 12 * 3600
LIVE_NEWS_SECONDS = 3600


def open_alert(tx: WriteTransaction, site: str, subject: Subject | None, finding: Finding) -> None:
    """Does nothing if this finding was seen before, or its condition already has an alert."""
    subject_id = subject.id if subject else None
    identity = f"{site}/{subject_id or ''}/{finding.kind}/{finding.raised_at}"
    alert_id = hashlib.sha256(identity.encode()).hexdigest()[:16]
    previous = latest_alert(tx.db, site, subject_id, finding.kind)
    if get_alert(tx.db, alert_id) or (previous and previous.state != "resolved"):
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
        from_history=not tx.notifies or tx.now.age_of(finding.raised_at) > news_seconds,
    )
    tx.counts["alerts_opened"] += 1
    _record(tx, alert, "opened")


def clear(tx: WriteTransaction, site: str, subject_id: str | None, kind: str, at: int) -> None:
    """The condition has ended."""
    alert = latest_alert(tx.db, site, subject_id, kind)
    # An alert may have been raised by a clock that has since gone back.
    if alert and at >= min(alert.raised_at, tx.time):
        _move(tx, alert, "resolve", at)


def resolve_all(
    tx: WriteTransaction,
    subject: Subject,
    raised_from: int = 0,
    categories: Container[str] | None = None,
) -> None:
    for alert in list_alerts(tx.db, subject.site, subject.id, unresolved=True):
        if alert.raised_at >= raised_from and (categories is None or alert.category in categories):
            _move(tx, alert, "resolve", tx.time)


def announce_if_lasting(tx: WriteTransaction, subject: Subject, kind: str) -> None:
    """A condition that began in a backlog still holds in live data, so it is news after all."""
    alert = latest_alert(tx.db, subject.site, subject.id, kind)
    if alert and alert.from_history and alert.state == "open":
        _record(tx, replace(alert, from_history=False, changed_at=alert.changed_at + 1), "opened")


def act(tx: WriteTransaction, alert_id: str, action: Action, snooze_minutes: float = 60) -> Alert:
    """What a member of staff does. A resolved alert stays so while its condition lasts."""
    clock_jumps.follow(tx)
    alert = get_alert(tx.db, alert_id)
    if alert is None:
        raise NotFoundError(f"there is no alert {alert_id!r}")
    if not 0 < snooze_minutes <= MAX_SNOOZE_MINUTES:
        raise InputError(f"a snooze lasts more than 0 and at most {MAX_SNOOZE_MINUTES} minutes")
    until = tx.time + round(snooze_minutes * 60) if action == "snooze" else None
    return _move(tx, alert, action, tx.time, until)


def wake_snoozed(tx: WriteTransaction) -> None:
    clock_jumps.follow(tx)
    for alert in snoozes_ended(tx.db, tx.time):
        # Someone asked to be reminded, so it is news now, however it was found.
        _move(tx, replace(alert, from_history=False), "wake", tx.time)


def _move(
    tx: WriteTransaction, alert: Alert, action: Action, at: int, until: int | None = None
) -> Alert:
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
    _record(tx, alert, "reopened" if action == "wake" else state)
    return alert


def _record(tx: WriteTransaction, alert: Alert, event: str) -> None:
    save_alert(tx.db, alert)
    tx.to_influx([alert_point(alert), alert_state_point(alert, tx.stamp())])
    if tx.notifies and not alert.from_history:
        announce_alert(tx, alert, event)
