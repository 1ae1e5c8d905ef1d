"""Receives messages in batches, and acknowledges a batch only once it is stored."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ingest.messages.epochs import SUBSCRIPTIONS
from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.client import Client
from ingest.mqtt.packets import Delivery
from ingest.mqtt.wire import Wire

__all__ = ["Consumer", "Delivery"]

# A batch has a fixed cost, so under load it pays to let a few more messages gather.
_LONGEST_LINGER_SECONDS = 0.05
# Mosquitto drops what it cannot queue, and messages in flight do not count against its queue.
_RECEIVE_MAXIMUM = 60_000
_NEVER_EXPIRE = 0xFFFFFFFF
_UNSUPPORTED_PROTOCOL = 132
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.2, 10.0


class Consumer:
    """Keeps a persistent session, and hands each batch to `store`.

    `on_connection` hears None once subscribed, and the cause whenever a connection fails.
    """

    def __init__(
        self,
        broker: BrokerAddress,
        client_id: str,
        store: Callable[[list[Delivery]], Awaitable[None]],
        on_connection: Callable[[str | None], None],
        *,
        try_mqtt5: bool = True,
    ) -> None:
        self._broker, self._client_id, self._store = broker, client_id, store
        self._mqtt5 = try_mqtt5
        self._on_connection = on_connection
        self._retry_seconds = _FIRST_RETRY_SECONDS

    async def run(self) -> None:
        while True:
            try:
                await self._run_session()
            except aiomqtt.MqttError as error:
                if self._mqtt5 and getattr(error, "rc", None) == _UNSUPPORTED_PROTOCOL:
                    self._mqtt5 = False
                    continue
                self._on_connection(f"no connection to {self._broker}: {error}")
            await asyncio.sleep(self._retry_seconds * random.uniform(0.5, 1))
            self._retry_seconds = min(self._retry_seconds * 2, _LAST_RETRY_SECONDS)

    async def _run_session(self) -> None:
        client = self._new_client()
        # Each connection has its own wire, so nothing is acknowledged on a later one.
        wire, linger = Wire(client, mqtt5=self._mqtt5), 0.0
        async with client:
            await self._subscribe(client)
            self._retry_seconds = _FIRST_RETRY_SECONDS
            self._on_connection(None)
            while True:
                deliveries, acknowledgements = await wire.next_batch(linger)
                began = time.monotonic()
                await self._store(deliveries)
                wire.acknowledge(acknowledgements)
                linger = min(time.monotonic() - began, _LONGEST_LINGER_SECONDS)

    def _new_client(self) -> aiomqtt.Client:
        options = self._broker.client_options()
        options.update(identifier=self._client_id, timeout=30)
        if self._mqtt5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _NEVER_EXPIRE
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            options.update(protocol=aiomqtt.ProtocolVersion.V5, properties=properties)
            return Client(clean_start=False, **options)
        return Client(clean_session=False, **options)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        for topic in SUBSCRIPTIONS:
            (granted,) = await client.subscribe(topic, qos=1)
            if granted != 1:
                raise aiomqtt.MqttError(f"it refused {topic} at QoS 1 ({granted})")
