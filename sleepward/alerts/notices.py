"""Puts notices into the outbox, for each target that wants them."""

import json
from datetime import datetime, timedelta
from typing import Any

from sleepward.runtime.context import WriteTransaction
from sleepward.settings import Target
from storage import outbox
from storage.tables.subjects import get_subject
from stream_scoring.daily.alerts import Alert

MQTT_CHANNEL = "mqtt"
_TARGET_PREFIX = "notify:"
# People are told only when there is something to do; systems hear of every change.
CALLS_TO_ACT = ("alert.opened", "alert.reopened")

Notice = dict[str, Any]


def channel_of(target: Target) -> str:
    return _TARGET_PREFIX + target.name


def announce_alert(tx: WriteTransaction, alert: Alert, event: str) -> None:
    subject = get_subject(tx.db, alert.site, alert.subject) if alert.subject else None
    notice: Notice = {
        "id": f"{alert.id}-{alert.revision}",
        "type": f"alert.{event}",
        "site": alert.site,
        "alert": alert.as_json(tx.zone(alert.site)),
    }
    # Names stay off the broker, where every device has a connection.
    topic = f"sleepward/{alert.site}/{alert.subject}" if subject else f"sleepward/{alert.site}"
    publish(tx, f"{topic}/alerts", json.dumps(notice).encode())
    notice |= {
        "title": subject.label if subject else f"Site {alert.site}",
        "text": alert_text(alert),
        "resident": subject
        and {"id": subject.id, "display_name": subject.display_name, "room": subject.room},
    }
    # Opt-in live alerts exist for the night, and a silent site cannot raise them.
    cannot_wait = alert.severity == "urgent" or alert.category == "live" or subject is None
    send(tx, alert.category, notice, may_wait=not cannot_wait)


def alert_text(alert: Alert) -> str:
    if alert.withdrawn:
        return f"Withdrawn: {alert.latest_message}"
    return f"{alert.heading}: {alert.latest_message}" if alert.heading else alert.latest_message


def send(tx: WriteTransaction, category: str, notice: Notice, *, may_wait: bool = False) -> None:
    held_until = _end_of_quiet_hours(tx, notice["site"]) if may_wait else 0
    for target in tx.settings.notify:
        is_for_people = notice["type"] in (*CALLS_TO_ACT, "digest")
        if target.wants(notice["site"], category) and (is_for_people or target.webhook):
            # A webhook hears every step, unless it was held; people hear only what is still true.
            only_if_current = "alert" in notice and bool(held_until or target.apprise)
            payload = {
                "notice": notice,
                "at": tx.time,
                "only_if_current": only_if_current,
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
