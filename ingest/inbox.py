"""Reads messages off an MQTT connection in bulk, and acknowledges them in bulk.

This and mqtt_client.py use private parts of aiomqtt and paho, whose versions are therefore pinned.
aiomqtt acknowledges a message before we have seen it, its bounded queue discards, and paho spends
as long on a message as scoring does. So PUBLISH packets are cut from the stream here, and paho
gets the other packets. The socket is read only while a batch is wanted, so a slow store pushes
back on the broker.
"""

import asyncio
import time
from typing import NamedTuple

import aiomqtt

MAX_BATCH_MESSAGES = 20_000
MAX_BATCH_BYTES = 4 * 2**20
# The rest of a longer packet is dropped as it comes. What is kept is still too large to accept.
MAX_KEPT_PACKET_BYTES = 9 * 2**20
_SMALL_BATCH_MESSAGES = 1000
_READ_BYTES = 2**16
_PUBLISH, _PUBACK, _QOS_BITS = 0x30, 0x40, 0x06
_PING_ANSWER = b"\xd0\x00"


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    received: float  # time.monotonic()


class Packets:
    """Cuts a stream of bytes into MQTT packets."""

    def __init__(self, *, mqtt5: bool) -> None:
        self.deliveries: list[Delivery] = []
        self.acknowledgements: list[bytes] = []  # one for each delivery; empty at QoS 0
        self.others: list[bytes] = []
        self.size = 0  # of the deliveries
        self._mqtt5 = mqtt5
        self._parts: list[bytes] = []
        self._lacking = self._to_drop = 0

    def feed(self, data: bytes, now: float) -> None:
        """Raises ValueError if it is not MQTT."""
        data, self._to_drop = data[self._to_drop :], max(0, self._to_drop - len(data))
        self._parts.append(data)
        self._lacking -= len(data)
        if self._lacking > 0:
            return
        data, at = b"".join(self._parts), 0
        self._lacking = 0
        while at + 1 < len(data):
            try:
                length, body = _number(data, at + 1)
            except IndexError:
                break
            end = body + min(length, MAX_KEPT_PACKET_BYTES)
            if end > len(data):
                self._lacking = end - len(data)
                break
            if data[at] & 0xF0 == _PUBLISH:
                self._add(data, at, body, end, now)
            else:
                self.others.append(data[at:end])
            at = body + length
        self._parts, self._to_drop = [data[at:]], self._to_drop + max(0, at - len(data))

    def _add(self, data: bytes, at: int, body: int, end: int, now: float) -> None:
        place = body + 2 + int.from_bytes(data[body : body + 2])
        topic, acknowledgement = data[body + 2 : place].decode(errors="replace"), b""
        if data[at] & _QOS_BITS:
            acknowledgement = b"\x40\x02" + data[place : place + 2]
            place += 2
        if self._mqtt5 and place < end:
            place += sum(_number(data[place : place + 4] + b"\0", 0))  # past the properties
        if place > end:
            raise ValueError("a packet is shorter than its header")
        self.deliveries.append(Delivery(topic, data[place:end], now))
        self.acknowledgements.append(acknowledgement)
        self.size += end - at


def _number(data: bytes, at: int) -> tuple[int, int]:
    """MQTT's variable byte integer, and the place after it."""
    if data[at] < 128:
        return data[at], at + 1
    value = 0
    for count in range(4):
        value |= (data[at + count] & 127) << 7 * count
        if data[at + count] < 128:
            return value, at + count + 1
    raise ValueError("a length has over four bytes")


class Inbox:
    """Make it before `client` connects."""

    def __init__(self, client: aiomqtt.Client, *, mqtt5: bool) -> None:
        self._client, self._paho = client, client._client
        self._packets = Packets(mqtt5=mqtt5)
        self._for_paho = bytearray()
        self._is_lost = False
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
            self._paho._packet_queue(_PUBACK, acknowledgements, 0, 1)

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
                self._for_paho += packet
                self._let_paho_read()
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
