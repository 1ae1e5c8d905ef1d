"""Publishes states and alerts, on a connection that no backlog of epochs can hold up."""

import asyncio
import contextlib
from typing import Any

import aiomqtt

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.client import publishing
from ingest.mqtt.wire import Wire
from sleepward.alerts.notices import MQTT_CHANNEL
from sleepward.runtime.context import Context
from storage import outbox
from storage.outbox import Entry, NotDeliveredError, Refusal

AT_ONCE = 2000
_TIMEOUT_SECONDS = 20


class MqttSender:
    """Connects when there is first something to send, and again after a failure."""

    def __init__(self, context: Context, broker: BrokerAddress) -> None:
        self._context, self._broker = context, broker
        self._connection = contextlib.AsyncExitStack()
        self._wire: Wire | None = None
        self._newest: dict[str, int] = {}  # the entry with each topic's newest state
        self._looked_through = 0

    async def __call__(self, payloads: list[Any]) -> list[Refusal]:
        try:
            if self._wire:
                try:
                    await self._wire.publish_all(payloads)
                    return []
                except aiomqtt.MqttError:  # it may have been lost while idle
                    await self.aclose()
            self._wire = await self._connect()
            self._newest.clear()
            await self._wire.publish_all(payloads)
            return []
        except aiomqtt.MqttError as error:
            await self.aclose()
            await asyncio.to_thread(self._drop_overtaken_states)
            raise NotDeliveredError(f"cannot publish to {self._broker}: {error}") from None

    async def aclose(self) -> None:
        self._wire = None
        with contextlib.suppress(aiomqtt.MqttError):
            await self._connection.aclose()

    async def _connect(self) -> Wire:
        client_id = f"{self._context.settings.mqtt_client_id}-out"
        connection = publishing(client_id, _TIMEOUT_SECONDS, **self._broker.client_options())
        return await self._connection.enter_async_context(connection)

    def _drop_overtaken_states(self) -> None:
        """While nothing goes out, only each subject's newest state is worth keeping."""
        while True:
            with self._context.journal.read() as db:
                entries = outbox.entries_after(db, MQTT_CHANNEL, self._looked_through, 5000)
            if not entries:
                return
            overtaken = []
            for entry in entries:
                topic, _, retain = entry.payload
                if retain:
                    if self._newest.get(topic, entry.id) < entry.id:
                        overtaken.append(Entry(self._newest[topic], None))
                    self._newest[topic] = entry.id
            if overtaken:
                with self._context.write() as tx:
                    outbox.remove(tx.db, overtaken)
            self._looked_through = entries[-1].id
