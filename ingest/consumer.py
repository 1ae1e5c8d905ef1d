"""Receives messages in batches, and acknowledges a batch only once it is stored."""

import asyncio
import random
import ssl
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ingest.broker_address import BrokerAddress
from ingest.messages import SUBSCRIPTIONS

MAX_BATCH_MESSAGES = 2000
MAX_BATCH_BYTES = 192 * 1024
# Mosquitto drops what it cannot queue, and messages in flight do not count against its queue.
_RECEIVE_MAXIMUM = 60_000
_NEVER_EXPIRE = 0xFFFFFFFF
_UNSUPPORTED_PROTOCOL = 132
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.2, 10.0


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    received: float  # time.monotonic()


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
        self._client: aiomqtt.Client | None = None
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

    async def publish(self, topic: str, payload: bytes, *, retain: bool) -> None:
        """Publish on the same connection. Raises MqttError while there is none."""
        if self._client is None:
            raise aiomqtt.MqttError("not connected to the broker")
        await self._client.publish(topic, payload, qos=1, retain=retain)

    async def _run_session(self) -> None:
        client = self._new_client()
        # Each connection has its own inbox, so nothing is acknowledged on a later one.
        inbox = _Inbox(client)
        async with client:
            await self._subscribe(client)
            self._client, self._retry_seconds = client, _FIRST_RETRY_SECONDS
            self._on_connection(None)
            try:
                while True:
                    messages = await inbox.next_batch()
                    await self._store(
                        [Delivery(m.topic, bytes(m.payload), m.timestamp) for m in messages]
                    )
                    inbox.acknowledge(messages)
            finally:
                self._client = None

    def _new_client(self) -> aiomqtt.Client:
        options = self._broker.client_options()
        options.update(identifier=self._client_id, timeout=30)
        if self._mqtt5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _NEVER_EXPIRE
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            options.update(protocol=aiomqtt.ProtocolVersion.V5, properties=properties)
            client = aiomqtt.Client(clean_start=False, **options)
        else:
            client = aiomqtt.Client(clean_session=False, **options)
        # Publishing in bursts is normal here, so aiomqtt's warning about it is noise.
        client.pending_calls_threshold = MAX_BATCH_MESSAGES
        return client

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        for topic in SUBSCRIPTIONS:
            (granted,) = await client.subscribe(topic, qos=1)
            if granted != 1:
                raise aiomqtt.MqttError(f"it refused {topic} at QoS 1 ({granted})")


class _Inbox:
    """All our use of aiomqtt's private parts, which is why its version is pinned.

    aiomqtt acknowledges a message before we have seen it, and its bounded queue discards. Here
    the socket is read only while a batch is wanted, so a slow store pushes back on the broker.
    """

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client, self._paho = client, client._client
        self._messages: list[paho.MQTTMessage] = []
        self._bytes = 0
        self._paho.manual_ack_set(True)
        self._paho.on_message = lambda _client, _data, message: self._add(message)

    def _add(self, message: paho.MQTTMessage) -> None:
        message.timestamp = time.monotonic()
        self._messages.append(message)
        self._bytes += len(message.payload)

    async def next_batch(self) -> list[paho.MQTTMessage]:
        loop, lost = asyncio.get_running_loop(), self._client._disconnected
        arrived: asyncio.Future[None] = loop.create_future()
        connection = self._paho.socket()
        if connection is not None and not lost.done():
            descriptor = connection.fileno()
            loop.add_reader(descriptor, self._read, arrived)
            self._read(arrived)
            await asyncio.wait((arrived, lost), return_when=asyncio.FIRST_COMPLETED)
            if self._paho.socket() is connection:
                loop.remove_reader(descriptor)
        if lost.done() or connection is None:
            cause = lost.exception() if lost.done() else None
            raise aiomqtt.MqttError("the connection was lost") from cause
        messages = self._messages[:MAX_BATCH_MESSAGES]
        del self._messages[:MAX_BATCH_MESSAGES]
        self._bytes = sum(len(message.payload) for message in self._messages)
        return messages

    def _read(self, arrived: asyncio.Future[None]) -> None:
        while len(self._messages) < MAX_BATCH_MESSAGES and self._bytes < MAX_BATCH_BYTES:
            before = len(self._messages)
            self._paho.loop_read()
            connection = self._paho.socket()
            # TLS can hold decrypted bytes, which the event loop would never announce.
            buffered = isinstance(connection, ssl.SSLSocket) and connection.pending()
            if len(self._messages) == before and not buffered:
                break
        if self._messages and not arrived.done():
            arrived.set_result(None)

    def acknowledge(self, messages: list[paho.MQTTMessage]) -> None:
        for message in messages:
            self._paho.ack(message.mid, message.qos)
