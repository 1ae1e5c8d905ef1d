"""Puts notices into the outbox, for each target that wants them."""

import json
from datetime import datetime, timedelta
from typing import Any

from sleepward.runtime.context import ReadTransaction, WriteTransaction
from sleepward.settings import Target
from storage import outbox
from storage.tables.announcements import Announcement, get_announcement, save_announcement
from storage.tables.subjects import Subject, get_subject, list_sites, list_units, plain_unit
from stream_scoring.daily.alerts import Alert

MQTT_CHANNEL = "mqtt"
RETAINED_CHANNEL = "retained_readings"  # each entry is the site and id of an erased device
_TARGET_PREFIX = "notify:"
# People are told only when there is something to do; systems hear of every change.
CALLS_TO_ACT = ("alert.opened", "alert.reopened")

Notice = dict[str, Any]


def channel_of(target: Target) -> str:
    return _TARGET_PREFIX + target.name


def announce_alert(tx: WriteTransaction, alert: Alert, event: str) -> None:
    notice = alert_notice(tx, alert, event)
    # Names stay off the broker, where every device has a connection.
    place = f"{alert.site}/{alert.subject}" if alert.subject else alert.site
    publish(tx, f"sleepward/{place}/alerts", json.dumps(notice).encode())
    notice, targets = with_names(tx, alert, notice), targets_for(tx, alert)
    before = get_announcement(tx.db, alert.id) or Announcement(alert.id, alert.site, tx.time)
    # Opt-in live alerts exist for the night, and a silent site cannot raise them.
    cannot_wait = alert.severity == "urgent" or alert.category == "live" or alert.subject is None
    for target in targets:
        is_told = not target.escalate_after_minutes or target.name in before.escalated_to
        if is_told and (target.webhook or notice["type"] in CALLS_TO_ACT):
            enqueue(tx, target, notice, may_wait=not cannot_wait)
    save_announcement(tx.db, _with_timer(tx, alert, before, targets))


def _with_timer(
    tx: WriteTransaction, alert: Alert, before: Announcement, targets: list[Target]
) -> Announcement:
    """Starts or stops the timer of `escalation`. Getting worse does not set a running one back."""
    if not alert.needs_answer_now:
        return before.stopped()
    if before.due is not None:
        return before
    steps = [tx.settings.resend_minutes, *(target.escalate_after_minutes for target in targets)]
    first = min(filter(None, steps), default=0) * 60
    return before._replace(unanswered_since=tx.now.uptime, due=tx.now.uptime + first)


def alert_notice(tx: WriteTransaction, alert: Alert, event: str) -> Notice:
    return {
        "id": f"{alert.id}-{alert.revision}",
        "type": f"alert.{event}",
        "site": alert.site,
        "alert": alert.as_json(tx.zone(alert.site)),
    }


def with_names(tx: WriteTransaction, alert: Alert, notice: Notice) -> Notice:
    subject = _subject_of(tx, alert)
    return notice | {
        "title": subject.label if subject else f"Site {alert.site}",
        "text": alert_text(alert),
        "resident": subject
        and {"id": subject.id, "display_name": subject.display_name, "room": subject.room},
        "unit": subject and subject.unit,
    }


def targets_for(tx: WriteTransaction, alert: Alert) -> list[Target]:
    unit = subject.unit if (subject := _subject_of(tx, alert)) else None
    return [
        target
        for target in tx.settings.notify
        if target.wants(alert.site, alert.category) and target.covers(unit)
    ]


def has_misnamed_unit(tx: ReadTransaction, target: Target) -> bool:
    """A misspelt or renamed unit would silence its phones, and nothing else would show it."""
    for site in target.sites or list_sites(tx.db):
        units = list_units(tx.db, site)
        peers = [
            other
            for other in tx.settings.notify
            if other.wants(site, "live")
            and bool(other.escalate_after_minutes) == bool(target.escalate_after_minutes)
        ]
        is_one_empty = set(map(plain_unit, target.units or ())) - set(map(plain_unit, units))
        if is_one_empty and not all(any(peer.covers(unit) for peer in peers) for unit in units):
            return True
    return False


def _subject_of(tx: WriteTransaction, alert: Alert) -> Subject | None:
    return get_subject(tx.db, alert.site, alert.subject) if alert.subject else None


def alert_text(alert: Alert) -> str:
    if alert.withdrawn:
        return f"Withdrawn: {alert.latest_message}"
    return f"{alert.heading}: {alert.latest_message}" if alert.heading else alert.latest_message


def enqueue(
    tx: WriteTransaction, target: Target, notice: Notice, *, may_wait: bool = False
) -> None:
    held_until = _end_of_quiet_hours(tx, notice["site"]) if may_wait else 0
    # A webhook hears every step, unless it was held; people hear only what is still true.
    can_expire = held_until or target.apprise or notice["type"] == "alert.repeated"
    payload = {
        "notice": notice,
        "at": tx.time,
        "only_if_current": "alert" in notice and bool(can_expire),
        "may_wait": may_wait,
    }
    outbox.enqueue(tx.db, channel_of(target), payload, held_until)


def reschedule(tx: WriteTransaction, step: int) -> None:
    """The clock has jumped by `step`: a notice keeps its age, and heeds the new time of day."""
    for channel in outbox.backlog(tx.db):
        if channel.startswith(_TARGET_PREFIX):
            for entry_id, payload, _ in outbox.entries_after(tx.db, channel):
                site = payload["notice"]["site"]
                held_until = _end_of_quiet_hours(tx, site) if payload["may_wait"] else 0
                payload["at"] += step
                payload["only_if_current"] |= bool(held_until)
                outbox.rewrite(tx.db, entry_id, payload, held_until)
        elif channel == MQTT_CHANNEL and step < 0:  # or a held alert would wait that much longer
            outbox.postpone(tx.db, outbox.entries_after(tx.db, channel), 0)


def publish(tx: WriteTransaction, topic: str, body: bytes, *, retain: bool = False) -> None:
    if tx.settings.mqtt_publish:
        outbox.enqueue(tx.db, MQTT_CHANNEL, (topic, body, retain))


def _end_of_quiet_hours(tx: WriteTransaction, site: str) -> int:
    """When the quiet hours that are under way end, or 0 outside them."""
    quiet = tx.settings.site(site).quiet_hours or tx.settings.quiet_hours
    if quiet is None or quiet.start == quiet.end:
        return 0
    now = datetime.fromtimestamp(tx.time, tx.zone(site))
    after_start, before_end = now.time() >= quiet.start, now.time() < quiet.end
    if not (after_start and before_end if quiet.start < quiet.end else after_start or before_end):
        return 0
    day = now.date() + timedelta(days=0 if before_end else 1)
    return int(datetime.combine(day, quiet.end, now.tzinfo).timestamp())
