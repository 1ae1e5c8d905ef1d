"""Starts an outbox relay for each sink: the notification targets, InfluxDB and the broker."""

import asyncio
import zlib
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import TYPE_CHECKING

from ingest.mqtt.address import BrokerAddress
from sleepward.alerts import notices
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from sleepward.runtime.tasks import Task, run_concurrently
from sleepward.settings import Settings, reveal
from sleepward.sinks import notifications, retained_readings
from sleepward.sinks.influx_repair import run_repairs
from sleepward.sinks.mqtt import AT_ONCE, MqttSender
from sleepward.sinks.relay import relay
from storage.influx import schema as influx_schema
from storage.outbox import Refusal

if TYPE_CHECKING:
    from storage.influx.writer import InfluxWriter

_INFLUX_PAUSE_SECONDS, _MQTT_PAUSE_SECONDS = 1.0, 0.25


async def start_relays(stack: AsyncExitStack, context: Context, status: Status) -> list[Task]:
    """For the notification targets and InfluxDB."""
    tasks: list[Task] = []
    for target in context.settings.notify:
        send = partial(notifications.send_if_current, context, notifications.sender_for(target))
        tasks.append(partial(relay, context, status, notices.channel_of(target), send))
    if context.settings.influx:
        writer = await stack.enter_async_context(influx_writer(context.settings))

        async def write(payloads: list[bytes]) -> list[Refusal]:
            return await writer.write_lines(await asyncio.to_thread(_lines_of, payloads))

        channel = influx_schema.CHANNEL
        tasks.append(partial(relay, context, status, channel, write, 1000, _INFLUX_PAUSE_SECONDS))
        tasks.append(partial(run_repairs, context, status, writer))
    return tasks


async def relay_to_broker(context: Context, status: Status, broker: BrokerAddress) -> None:
    """Runs until cancelled."""
    channel = notices.MQTT_CHANNEL

    def report_refusals(problem: str | None, seconds: float) -> None:
        status.report(f"{channel}:refused", problem, for_seconds=seconds)

    remove = partial(retained_readings.remove_retained, context.settings, broker)
    async with aclosing(MqttSender(context, broker, report_refusals)) as send:
        await run_concurrently(
            [
                partial(relay, context, status, channel, send, AT_ONCE, _MQTT_PAUSE_SECONDS),
                partial(relay, context, status, notices.RETAINED_CHANNEL, remove),
            ]
        )


def influx_writer(settings: Settings) -> "InfluxWriter":
    from storage.influx.writer import InfluxWriter  # slow to import, and optional

    return InfluxWriter(
        reveal(settings.influx) or "",
        settings.influx_database,
        settings.influx_username,
        reveal(settings.influx_password),
        settings.influx_ca_file,
    )


def _lines_of(payloads: list[bytes]) -> bytes:
    return b"\n".join(zlib.decompress(payload).rstrip(b"\n") for payload in payloads)
