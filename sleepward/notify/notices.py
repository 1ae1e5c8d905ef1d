"""Puts notices into the outbox, for each target that wants them."""

import json
from datetime import datetime, timedelta
from typing import Any

from sleepward.service.home import Change
from sleepward.settings import Target
from storage import outbox
from storage.subjects import get_subject
from stream_scoring.alerts import Alert

MQTT_CHANNEL = "mqtt"
_TARGET_PREFIX = "notify:"
# People are told only when there is something to do; systems hear of every change.
CALLS_TO_ACT = ("alert.opened", "alert.reopened")

Notice = dict[str, Any]


def channel_of(target: Target) -> str:
    return _TARGET_PREFIX + target.name


def announce_alert(change: Change, alert: Alert, event: str) -> None:
    subject = get_subject(change.db, alert.site, alert.subject) if alert.subject else None
    notice: Notice = {
        "id": f"{alert.id}-{alert.revision}",
        "type": f"alert.{event}",
        "site": alert.site,
        "alert": alert.as_json(change.zone(alert.site)),
    }
    # Names stay off the broker, where every device has a connection.
    topic = f"sleepward/{alert.site}/{alert.subject}" if subject else f"sleepward/{alert.site}"
    publish(change, f"{topic}/alerts", json.dumps(notice).encode())
    notice |= {
        "title": subject.label if subject else f"Site {alert.site}",
        "text": alert.message,
        "resident": subject
        and {"id": subject.id, "display_name": subject.display_name, "room": subject.room},
    }
    # Opt-in live alerts exist for the night, and a silent site cannot raise them.
    is_urgent = alert.category == "live" or subject is None
    send(change, alert.category, notice, may_wait=not is_urgent)


def send(change: Change, category: str, notice: Notice, *, may_wait: bool = False) -> None:
    held_until = _end_of_quiet_hours(change, notice["site"]) if may_wait else 0
    for target in change.settings.notify:
        is_for_people = notice["type"] in (*CALLS_TO_ACT, "digest")
        if target.wants(notice["site"], category) and (is_for_people or target.webhook):
            # A webhook hears every step, unless it was held; people hear only what is still true.
            only_if_current = "alert" in notice and bool(held_until or target.apprise)
            payload = {
                "notice": notice,
                "at": change.time,
                "only_if_current": only_if_current,
                "may_wait": may_wait,
            }
            outbox.enqueue(change.db, channel_of(target), payload, held_until)


def reschedule(change: Change, step: int) -> None:
    """The clock has jumped by `step`: a notice keeps its age, and heeds the new time of day."""
    for channel in outbox.backlog(change.db):
        if channel.startswith(_TARGET_PREFIX):
            for entry_id, payload, _ in outbox.entries_after(change.db, channel):
                site = payload["notice"]["site"]
                held_until = _end_of_quiet_hours(change, site) if payload["may_wait"] else 0
                payload["at"] += step
                payload["only_if_current"] |= bool(held_until)
                outbox.rewrite(change.db, entry_id, payload, held_until)


def publish(change: Change, topic: str, body: bytes, *, retain: bool = False) -> None:
    if change.settings.mqtt_publish:
        outbox.enqueue(change.db, MQTT_CHANNEL, (topic, body, retain))


def _end_of_quiet_hours(change: Change, site: str) -> int:
    """When the quiet hours that are under way end, or 0 outside them."""
    quiet = change.settings.site(site).quiet_hours or change.settings.quiet_hours
    if quiet is None or quiet.start == quiet.end:
        return 0
    now = datetime.fromtimestamp(change.time, change.zone(site))
    after_start, before_end = now.time() >= quiet.start, now.time() < quiet.end
    if not (after_start and before_end if quiet.start < quiet.end else after_start or before_end):
        return 0
    day = now.date() + timedelta(days=0 if before_end else 1)
    return int(datetime.combine(day, quiet.end, now.tzinfo).timestamp())
