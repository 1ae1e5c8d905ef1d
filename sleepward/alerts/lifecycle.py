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
from stream_scoring.daily.alerts import Action, Alert, confirmed, next_state, worsened
from stream_scoring.daily.records import Confirmed, Finding, Worsened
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
    alert = Alert(
        id=alert_id,
        site=site,
        subject=subject_id,
        kind=finding.kind,
        category=finding.category,
        message=finding.message,
        raised_at=finding.raised_at,
        changed_at=max(finding.raised_at, previous.changed_at + 1 if previous else 0),
        from_history=not _is_news(tx, finding.category, finding.raised_at),
        severity=finding.severity,
        provisional=finding.provisional,
    )
    tx.counts["alerts_opened"] += 1
    _record(tx, alert, "opened")


def _is_news(tx: WriteTransaction, category: str, at: int) -> bool:
    limit = LIVE_NEWS_SECONDS if category == "live" else NEWS_SECONDS
    return tx.notifies and tx.now.age_of(at) <= limit


def worsen(tx: WriteTransaction, subject: Subject, event: Worsened) -> None:
    """Tell staff again, however they answered. Only a live alert that they ended stays so."""
    alert, at = latest_alert(tx.db, subject.site, subject.id, event.kind), event.update.at
    if alert is None or at <= max([alert.raised_at, *(update.at for update in alert.updates)]):
        return  # a monitor that starts over finds it again
    is_news = _is_news(tx, alert.category, at)
    if alert.state == "resolved" and (alert.category == "live" or not is_news):
        return
    was_told = not alert.from_history
    alert = replace(
        worsened(alert, event.update),
        state=next_state(alert.state, "worsen"),
        snoozed_until=None,
        revision=alert.revision + 1,
        changed_at=max(at, alert.changed_at + 1),
        from_history=not (is_news or was_told),
    )
    _record(tx, alert, "reopened" if was_told else "opened")


def confirm(tx: WriteTransaction, subject: Subject, event: Confirmed) -> None:
    """Nobody is told twice. The revision stays, or a notice that is still held would be dropped."""
    alert = latest_alert(tx.db, subject.site, subject.id, event.kind)
    if alert and alert.provisional and event.at >= alert.raised_at:
        alert = confirmed(alert, event.message)
        save_alert(tx.db, alert)
        tx.to_influx([alert_state_point(alert, tx.stamp())])


def restate(tx: WriteTransaction, alert: Alert, finding: Finding) -> None:
    """A corrected record bears an alert out: give it the new figures, and open it if it ended."""
    restated = alert if alert.updates else replace(alert, message=finding.message)
    if alert.state == "resolved" or (finding.severity == "urgent" and alert.severity != "urgent"):
        restated = replace(
            restated,
            state=next_state(alert.state, "worsen"),
            snoozed_until=None,
            severity=finding.severity,
            withdrawn=False,
            revision=alert.revision + 1,
            changed_at=max(tx.time, alert.changed_at + 1),
        )
        _record(tx, restated, "reopened")
    elif restated != alert:
        save_alert(tx.db, restated)
        tx.to_influx([alert_state_point(restated, tx.stamp())])


def clear(
    tx: WriteTransaction,
    site: str,
    subject_id: str | None,
    kind: str,
    at: int,
    *,
    withdrawn: bool = False,
) -> None:
    """The condition has ended, or never held."""
    alert = latest_alert(tx.db, site, subject_id, kind)
    # An alert may have been raised by a clock that has since gone back.
    if alert and at >= min(alert.raised_at, tx.time):
        _move(tx, replace(alert, withdrawn=withdrawn), "resolve", at)


def resolve_all(
    tx: WriteTransaction,
    subject: Subject,
    raised_from: int = 0,
    categories: Container[str] | None = None,
) -> None:
    """Naming `categories` spares an urgent alert, whose cause may outlast the reason for this."""
    for alert in list_alerts(tx.db, subject.site, subject.id, unresolved=True):
        is_meant = categories is None or (
            alert.category in categories and alert.severity != "urgent"
        )
        if is_meant and alert.raised_at >= raised_from:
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
