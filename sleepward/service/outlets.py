"""Sets up a courier for each receiver outside: notification targets, InfluxDB and the broker."""

import asyncio
import zlib
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import TYPE_CHECKING

from ingest.broker_address import BrokerAddress
from sleepward.care.influx_repair import keep_repaired
from sleepward.notify import notices, senders
from sleepward.notify.mqtt_sender import AT_ONCE, MqttSender
from sleepward.service.courier import deliver
from sleepward.service.home import Home
from sleepward.service.status import Status
from sleepward.service.tasks import Task
from sleepward.service.upkeep import Upkeep
from sleepward.settings import Settings, reveal
from storage import influx_schema
from storage.outbox import Refusal

if TYPE_CHECKING:
    from storage.influx_writer import InfluxWriter

_INFLUX_PAUSE_SECONDS, _MQTT_PAUSE_SECONDS = 1.0, 0.25


async def couriers(stack: AsyncExitStack, home: Home, status: Status) -> list[Task]:
    """For the notification targets and InfluxDB, with the task that watches over the outbox."""
    tasks: list[Task] = [Upkeep(home, status).run]
    for target in home.settings.notify:
        send = partial(senders.send_if_current, home, senders.sender_for(target))
        tasks.append(partial(deliver, home, status, notices.channel_of(target), send))
    if home.settings.influx:
        writer = await stack.enter_async_context(influx_writer(home.settings))

        async def write(payloads: list[bytes]) -> list[Refusal]:
            return await writer.write_lines(await asyncio.to_thread(_lines_of, payloads))

        channel = influx_schema.CHANNEL
        tasks.append(partial(deliver, home, status, channel, write, 1000, _INFLUX_PAUSE_SECONDS))
        tasks.append(partial(keep_repaired, home, status, writer))
    return tasks


async def publish(home: Home, status: Status, broker: BrokerAddress) -> None:
    """The courier for the broker. Runs until cancelled."""
    async with aclosing(MqttSender(home, broker)) as send:
        await deliver(home, status, notices.MQTT_CHANNEL, send, AT_ONCE, _MQTT_PAUSE_SECONDS)


def influx_writer(settings: Settings) -> "InfluxWriter":
    from storage.influx_writer import InfluxWriter  # slow to import, and optional

    return InfluxWriter(
        reveal(settings.influx) or "",
        settings.influx_database,
        settings.influx_username,
        reveal(settings.influx_password),
        settings.influx_ca_file,
    )


def _lines_of(payloads: list[bytes]) -> bytes:
    return b"\n".join(zlib.decompress(payload).rstrip(b"\n") for payload in payloads)
