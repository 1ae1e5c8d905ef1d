"""Reads, acknowledges and publishes messages in bulk, on a connection that aiomqtt keeps.

This and mqtt_client.py use private parts of aiomqtt and paho, whose versions are therefore pinned.
aiomqtt acknowledges a message before we have seen it, its bounded queue discards, and paho spends
as long on a message as scoring does. So PUBLISH packets are handled here, and paho gets the others.
The socket is read only while a batch is wanted, so a slow store pushes back on the broker.
"""

import asyncio
import time
from collections.abc import Sequence
from typing import Any

import aiomqtt

from ingest.mqtt.packets import PUBACK, Delivery, Packets, publish_packet

MAX_BATCH_MESSAGES = 20_000
MAX_BATCH_BYTES = 4 * 2**20
_SMALL_BATCH_MESSAGES = 1000
_READ_BYTES = 2**16
_PING_ANSWER = b"\xd0\x00"


class Wire:
    """Make it before `client` connects."""

    def __init__(self, client: aiomqtt.Client, *, mqtt5: bool) -> None:
        self._client, self._paho = client, client._client
        self._packets = Packets(mqtt5=mqtt5)
        self._for_paho = bytearray()
        self._is_lost = False
        self._unanswered: set[bytes] = set()  # the PUBACKs that are awaited
        self._answered = asyncio.Event()
        self._receive, self._let_paho_read = self._paho._sock_recv, self._paho.loop_read
        vars(self._paho).update(_sock_recv=self._give_to_paho, loop_read=self._read)

    async def next_batch(self, linger: float) -> tuple[list[Delivery], bytes]:
        """The deliveries and their acknowledgements. A small batch waits `linger` s for more."""
        loop, lost, packets = asyncio.get_running_loop(), self._client._disconnected, self._packets
        connection = self._paho.socket()
        if connection is not None and not lost.done():
            arrived: asyncio.Future[None] = loop.create_future()

            def on_readable() -> None:
                self._read()
                if packets.deliveries and not arrived.done():
                    arrived.set_result(None)

            loop.add_reader(descriptor := connection.fileno(), on_readable)
            on_readable()
            await asyncio.wait((arrived, lost), return_when=asyncio.FIRST_COMPLETED)
            if self._paho.socket() is connection:
                loop.remove_reader(descriptor)
            if linger and len(packets.deliveries) < _SMALL_BATCH_MESSAGES:
                await asyncio.sleep(linger)
                self._read()
        if lost.done() or self._paho.socket() is None:
            cause = lost.exception() if lost.done() else None
            raise aiomqtt.MqttError("the connection was lost") from cause
        batch, acknowledgements = packets.deliveries, packets.acknowledgements
        packets.deliveries = batch[MAX_BATCH_MESSAGES:]
        packets.acknowledgements = acknowledgements[MAX_BATCH_MESSAGES:]
        packets.size = sum(len(delivery.payload) for delivery in packets.deliveries)
        return batch[:MAX_BATCH_MESSAGES], b"".join(acknowledgements[:MAX_BATCH_MESSAGES])

    def acknowledge(self, acknowledgements: bytes) -> None:
        if acknowledgements:
            self._send(acknowledgements)

    async def publish_all(self, messages: Sequence[tuple[str, bytes, bool]]) -> None:
        """Up to 65,535 of topic, payload and whether to retain. Returns once the broker has them.

        It is for an MQTT 3.1.1 connection that only publishes. After an error, make a new one.
        """
        if not messages:
            return
        self._packets.deliveries, self._packets.acknowledgements = [], []
        self._packets.size, packets = 0, []
        for number, (topic, payload, retain) in enumerate(messages, start=1):
            packets.append(publish_packet(topic, payload, number, retain=retain))
            self._unanswered.add(bytes((PUBACK, 2)) + number.to_bytes(2))
        self._answered.clear()
        answered, lost = asyncio.ensure_future(self._answered.wait()), self._client._disconnected
        try:
            if not lost.done():
                self._send(b"".join(packets))
            ends: list[asyncio.Future[Any]] = [answered, lost]
            await asyncio.wait(
                ends, timeout=self._client.timeout, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            answered.cancel()
        if self._unanswered and lost.done():
            raise aiomqtt.MqttError("the connection was lost") from lost.exception()
        if self._unanswered:
            raise aiomqtt.MqttError("the broker did not answer in time")

    def _send(self, packets: bytes) -> None:
        # Called a PUBACK, since paho then only writes it.
        self._paho._packet_queue(PUBACK, packets, 0, 1)

    def _read(self) -> None:
        packets = self._packets
        while self._paho.socket() is not None and not self._is_lost:
            try:
                data = self._receive(_READ_BYTES)
                packets.feed(data, time.monotonic())
            except BlockingIOError:
                return
            except (OSError, ValueError):
                data = b""
            self._is_lost = not data
            # Paho must know that the broker is alive, though its real answer is far back in line.
            for packet in [*packets.others, _PING_ANSWER if data else b""]:
                if packet in self._unanswered:
                    self._unanswered.remove(packet)
                else:
                    self._for_paho += packet
                    self._let_paho_read()
            if not self._unanswered:
                self._answered.set()
            packets.others.clear()
            # A read takes a whole TLS record, so no decrypted bytes wait unseen by the event loop.
            if len(packets.deliveries) >= MAX_BATCH_MESSAGES or packets.size >= MAX_BATCH_BYTES:
                return

    def _give_to_paho(self, size: int) -> bytes:
        if not (self._for_paho or self._is_lost):
            raise BlockingIOError
        given = bytes(self._for_paho[:size])
        del self._for_paho[:size]
        return given
