"""Publishes states and alerts, on a connection that no backlog of epochs can hold up."""

import asyncio
import contextlib
from typing import Any

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import Connection, MqttError, connect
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
        self._stack = contextlib.AsyncExitStack()
        self._connection: Connection | None = None
        self._newest: dict[str, int] = {}  # the entry with each topic's newest state
        self._checked_through = 0

    async def __call__(self, payloads: list[Any]) -> list[Refusal]:
        try:
            if self._connection:
                try:
                    await self._connection.publish_all(payloads)
                    return []
                except MqttError:  # it may have been lost while idle
                    await self.aclose()
            self._connection = await self._connect()
            self._newest.clear()
            await self._connection.publish_all(payloads)
            return []
        except MqttError as error:
            await self.aclose()
            await asyncio.to_thread(self._drop_superseded_states)
            raise NotDeliveredError(f"cannot publish to {self._broker}: {error}") from None

    async def aclose(self) -> None:
        self._connection = None
        await self._stack.aclose()

    async def _connect(self) -> Connection:
        client_id = f"{self._context.settings.mqtt_client_id}-out"
        connection = connect(self._broker, client_id, _TIMEOUT_SECONDS)
        return await self._stack.enter_async_context(connection)

    def _drop_superseded_states(self) -> None:
        """While nothing goes out, only each subject's newest state is worth keeping."""
        while True:
            with self._context.journal.read() as db:
                entries = outbox.entries_after(db, MQTT_CHANNEL, self._checked_through, 5000)
            if not entries:
                return
            superseded = []
            for entry in entries:
                topic, _, retain = entry.payload
                if retain:
                    if self._newest.get(topic, entry.id) < entry.id:
                        superseded.append(Entry(self._newest[topic], None))
                    self._newest[topic] = entry.id
            if superseded:
                with self._context.write() as tx:
                    outbox.remove(tx.db, superseded)
            self._checked_through = entries[-1].id
