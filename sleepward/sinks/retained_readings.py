"""After an erasure, removes the readings that a device has left on the broker as retained."""

import time
from collections.abc import Callable
from functools import partial

from ingest.messages.fields import epochs_topic, topics_of
from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import Connection, connect
from ingest.mqtt.errors import MqttError
from ingest.mqtt.transport import Incoming
from ingest.sources.translator import Translator
from sleepward.settings import Settings
from storage.outbox import NotDeliveredError, Refusal

_TIMEOUT_SECONDS = 20


async def remove_retained(
    settings: Settings, broker: BrokerAddress, devices: list[list[str]]
) -> list[Refusal]:
    """Publishes only where there is one, so most brokers need grant no more than reading."""
    remaining = 0
    try:
        async with connect(broker, f"{settings.mqtt_client_id}-erase", _TIMEOUT_SECONDS) as link:
            for site, device in devices:
                for topic in topics_of(site, device):
                    remaining += await _remove(link, topic, lambda _: True)
                for source in settings.sources.values():
                    if source.site == site and not source.broker:
                        is_theirs = partial(_holds, Translator(source), epochs_topic(site, device))
                        remaining += await _remove(link, source.topic, is_theirs)
    except MqttError as error:
        raise NotDeliveredError(f"cannot search {broker} after an erasure: {error}") from None
    if remaining:
        raise NotDeliveredError(
            "the broker will not remove an erased device's retained reading; let Sleepward"
            " publish to that topic, or send it an empty retained message yourself",
            postpone=True,
        )
    return []


async def _remove(
    connection: Connection, topic_filter: str, is_theirs: Callable[[Incoming], bool]
) -> int:
    """Returns how many remain. It looks again, since MQTT 3.1.1 does not report a refusal."""

    async def find() -> set[str]:
        async with connection.watching(topic_filter) as heard:
            pass
        return {each.topic for each in heard if each.retain and each.payload and is_theirs(each)}

    if not (topics := await find()):
        return 0
    await connection.publish_all([(topic, b"", True) for topic in topics])
    return len(await find())


def _holds(translator: Translator, own_topic: str, message: Incoming) -> bool:
    result = translator.translate(message.topic, message.payload, time.time())
    return any(topic == own_topic for topic, _ in (*result.messages, *result.refusals))
