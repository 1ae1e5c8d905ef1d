"""A test notification. It bypasses the outbox and quiet hours, so that the answer is immediate."""

import asyncio
import contextlib
import json
import logging
from typing import NamedTuple

from ingest.messages.fields import checked_id
from ingest.mqtt.connection import Connection, MqttError, Outgoing, connect
from sleepward.alerts.notices import MQTT_CHANNEL, Notice, channel_of
from sleepward.broker.startup import broker_of
from sleepward.settings import Settings, Target, reveal
from sleepward.sinks.notifications import SECRET_PREFIX, sender_for
from storage.outbox import NotDeliveredError
from stream_scoring.errors import InputError

_TIMEOUT_SECONDS, _ECHO_SECONDS = 10, 3
_NO_SUBSCRIBERS = 16
_PLAIN_SECRET = "Standard Webhooks libraries need a secret from `sleepward alerts secret`"


class Result(NamedTuple):
    problem: str | None = None
    caution: str | None = None


async def check_delivery(settings: Settings, site: str, now: int) -> dict[str, Result]:
    """By channel."""
    if not settings.notify and not settings.mqtt_publish:
        raise InputError("no target is set up; add a [[notify]] table to sleepward.toml")
    logging.getLogger("apprise").setLevel(logging.CRITICAL + 1)
    notice: Notice = {
        "id": f"test-{now}",
        "type": "test",
        "site": checked_id(site, "site"),
        "title": "Sleepward test",
        "text": "This is a test. Alerts will reach you this way. No resident needs attention.",
    }
    results = {channel_of(target): await _notify(target, notice) for target in settings.notify}
    if settings.mqtt_publish:
        results[MQTT_CHANNEL] = await _publish(settings, notice)
    return results


async def _notify(target: Target, notice: Notice) -> Result:
    try:
        problem = next((refusal.reason for refusal in await sender_for(target)(notice)), None)
    except (NotDeliveredError, InputError) as error:
        problem = str(error)
    is_plain = target.webhook and not (reveal(target.secret) or "").startswith(SECRET_PREFIX)
    return Result(problem, _PLAIN_SECRET if is_plain else None)


async def _publish(settings: Settings, notice: Notice) -> Result:
    broker, topic = broker_of(settings), f"sleepward/{notice['site']}/alerts"
    message = topic, json.dumps(notice).encode(), False
    try:
        async with connect(broker, f"{settings.mqtt_client_id}-test", _TIMEOUT_SECONDS) as link:
            if not link.is_mqtt5:
                return await _read_back(link, message)
            (answer,) = await link.publish_all([message])
    except MqttError as error:
        return Result(f"no connection to {broker}: {error}")
    if answer.is_failure:
        return Result(f"the broker refuses {topic} ({answer}); let Sleepward publish there")
    return Result(caution=f"nobody subscribes to {topic}" if answer == _NO_SUBSCRIBERS else None)


async def _read_back(connection: Connection, message: Outgoing) -> Result:
    """MQTT 3.1.1 acknowledges a forbidden message too."""
    topic, payload, _ = message
    async with connection.watching(topic) as heard:
        await connection.publish_all([message])
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ECHO_SECONDS):
                await connection.wait_until(lambda: payload in (each.payload for each in heard))
    if payload in (each.payload for each in heard):
        return Result()
    return Result(f"the test did not come back; let Sleepward publish to {topic}, and read it")
