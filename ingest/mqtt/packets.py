"""MQTT's PUBLISH packets: cut from a stream of bytes, and made."""

from typing import NamedTuple

# The rest of a longer packet is dropped as it comes. What is kept is still too large to accept.
MAX_KEPT_PACKET_BYTES = 9 * 2**20
PUBACK = 0x40
_PUBLISH, _QOS_BITS, _QOS_1 = 0x30, 0x06, 0x02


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


def publish_packet(topic: str, payload: bytes, number: int, *, retain: bool = False) -> bytes:
    """At QoS 1, in MQTT 3.1.1."""
    name = topic.encode()
    body = len(name).to_bytes(2) + name + number.to_bytes(2) + payload
    head, length = bytearray([_PUBLISH | _QOS_1 | retain]), len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes((*head, length)) + body
