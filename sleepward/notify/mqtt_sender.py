"""Publishes states and alerts, on a connection that no backlog of epochs can hold up."""

import asyncio
import contextlib
from typing import Any

import aiomqtt

from ingest.broker_address import BrokerAddress
from ingest.mqtt_client import publishing_client
from sleepward.notify.notices import MQTT_CHANNEL
from sleepward.service.home import Home
from storage import outbox
from storage.outbox import Entry, NotDeliveredError, Refusal

AT_ONCE = 500
_TIMEOUT_SECONDS = 20


class MqttSender:
    """Connects when there is first something to send, and again after a failure."""

    def __init__(self, home: Home, broker: BrokerAddress) -> None:
        self._home, self._broker = home, broker
        self._client: aiomqtt.Client | None = None
        self._newest: dict[str, int] = {}  # the entry with each topic's newest state
        self._looked_through = 0

    async def __call__(self, payloads: list[Any]) -> list[Refusal]:
        try:
            if self._client:
                try:
                    return await _publish(self._client, payloads)
                except aiomqtt.MqttError:  # it may have been lost while idle
                    await self.aclose()
            self._client = await self._connect()
            self._newest.clear()
            return await _publish(self._client, payloads)
        except aiomqtt.MqttError as error:
            await self.aclose()
            await asyncio.to_thread(self._drop_overtaken_states)
            raise NotDeliveredError(f"cannot publish to {self._broker}: {error}") from None

    async def aclose(self) -> None:
        client, self._client = self._client, None
        if client:
            with contextlib.suppress(aiomqtt.MqttError):
                await client.__aexit__(None, None, None)

    async def _connect(self) -> aiomqtt.Client:
        client_id = f"{self._home.settings.mqtt_client_id}-out"
        client = publishing_client(client_id, _TIMEOUT_SECONDS, **self._broker.client_options())
        client.pending_calls_threshold = AT_ONCE  # bursts are normal here, and need no warning
        return await client.__aenter__()

    def _drop_overtaken_states(self) -> None:
        """While nothing goes out, only each subject's newest state is worth keeping."""
        while True:
            with self._home.journal.read() as db:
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
                with self._home.change() as change:
                    outbox.remove(change.db, overtaken)
            self._looked_through = entries[-1].id


async def _publish(client: aiomqtt.Client, payloads: list[Any]) -> list[Refusal]:
    sent = asyncio.gather(
        *(client.publish(topic, body, qos=1, retain=retain) for topic, body, retain in payloads),
        return_exceptions=True,
    )
    # A publish would wait out its timeout, whereas a listener hears of a lost connection at once.
    lost = asyncio.ensure_future(anext(client.messages))
    both: list[asyncio.Future[Any]] = [sent, lost]
    try:
        done, _ = await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for future in both:
            future.cancel()
        await asyncio.gather(*both, return_exceptions=True)
    if sent not in done:
        raise aiomqtt.MqttError("the connection was lost")
    for result in sent.result():
        if result:
            raise result
    return []
