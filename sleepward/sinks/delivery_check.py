"""A test notification. It bypasses the outbox and quiet hours, so that the answer is immediate."""

import json
import logging

from ingest.messages.fields import checked_id
from ingest.mqtt.connection import MqttError, connect
from sleepward.alerts.notices import MQTT_CHANNEL, Notice, channel_of
from sleepward.broker.startup import broker_of
from sleepward.settings import Settings
from sleepward.sinks.notifications import sender_for
from storage.outbox import NotDeliveredError
from stream_scoring.errors import InputError


async def check_delivery(settings: Settings, site: str, now: int) -> dict[str, str | None]:
    """Each channel's problem, or None where the test was taken."""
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
    results: dict[str, str | None] = {}
    for target in settings.notify:
        try:
            refusals = await sender_for(target)(notice)
            results[channel_of(target)] = refusals[0].reason if refusals else None
        except (NotDeliveredError, InputError) as error:
            results[channel_of(target)] = str(error)
    if settings.mqtt_publish:
        results[MQTT_CHANNEL] = await _publish(settings, notice)
    return results


async def _publish(settings: Settings, notice: Notice) -> str | None:
    broker = broker_of(settings)
    client_id, topic = f"{settings.mqtt_client_id}-test", f"sleepward/{notice['site']}/alerts"
    try:
        async with connect(broker, client_id, 10) as connection:
            await connection.publish_all([(topic, json.dumps(notice).encode(), False)])
    except MqttError as error:
        return f"no connection to {broker}: {error}"
    return None
