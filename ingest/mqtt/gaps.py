"""Finds the messages that a broker has withheld or dropped, by the gaps in its packet ids.

Mosquitto numbers a session's messages in order. When more than `max_queued_messages` wait for a
slow reader, it withholds the rest until the next connection. When as many wait for an absent one,
it drops the rest. So a gap calls for a new connection, and what does not come on that is lost.
"""

from collections.abc import Sequence

from ingest.mqtt.transport import Incoming

_PACKET_IDS = 65_535
_IN_ORDER_TO_TRUST = 100
_MOST_OVERTAKEN = 100  # a step back by fewer ids is no gap of nearly all of them
# No gap shows that the end of a burst is withheld. A smaller one fits into the sockets' buffers.
_BURST_MESSAGES, _BURST_BYTES = 100, 2**17


class _Burst:
    def __init__(self) -> None:
        self._messages = self._bytes = 0

    def add(self, messages: Sequence[Incoming]) -> None:
        if not self.is_large:
            sizes = [len(each.topic) + len(each.payload) for each in messages if each.qos]
            self._messages, self._bytes = self._messages + len(sizes), self._bytes + sum(sizes)

    @property
    def is_large(self) -> bool:
        return self._messages >= _BURST_MESSAGES and self._bytes >= _BURST_BYTES


class Gaps:
    """For one session, over its connections. Call `note` for each batch, and `review` between."""

    def __init__(self) -> None:
        self._expected, self._lowest = 0, _PACKET_IDS + 1
        self._in_order, self._has_normal_gaps = 0, False
        self._skipped = set[int]()  # on this connection
        self._asked_for = set[int]()  # skipped on an earlier one
        self._resent = set[int]()  # since the last new message
        self._burst, self._resent_burst = _Burst(), _Burst()
        self._has_recovered, self._is_resending = False, True

    def note(self, messages: Sequence[Incoming]) -> None:
        self._burst.add(messages)
        for message in messages:
            if message.dup:
                self._note_resent(message)
            elif message.qos:
                self._note_new(message.mid)

    def review(self, *, is_idle: bool) -> tuple[bool, int]:
        """Whether to connect again now, and how many messages have turned out to be lost."""
        if self._is_resending and not is_idle:
            return False, 0
        lost, may_resend_more = 0, self._has_recovered or self._resent_burst.is_large
        if not may_resend_more:
            lost, self._asked_for = len(self._asked_for), set()
        reconnect = bool(may_resend_more or self._skipped or (is_idle and self._burst.is_large))
        if is_idle:
            self._burst = _Burst()
        if reconnect:
            self._asked_for, self._skipped = self._asked_for | self._skipped, set()
            self._has_recovered, self._is_resending, self._resent_burst = False, True, _Burst()
        return reconnect, lost

    def _note_resent(self, message: Incoming) -> None:
        self._resent_burst.add([message])
        self._resent.add(message.mid)
        self._skipped.discard(message.mid)
        if message.mid in self._asked_for:
            self._asked_for.remove(message.mid)
            self._has_recovered = True

    def _note_new(self, packet_id: int) -> None:
        gap = (packet_id - self._expected) % _PACKET_IDS
        if not gap:
            self._in_order += 1
        elif packet_id == self._lowest or (self._in_order and gap > _PACKET_IDS - _MOST_OVERTAKEN):
            # This broker takes the lowest free id, or sends in another order than it numbers.
            self._has_normal_gaps, self._skipped = True, set()
        elif self._in_order < _IN_ORDER_TO_TRUST:
            self._in_order = 0
        elif not self._has_normal_gaps:
            skipped = {(self._expected + step - 1) % _PACKET_IDS + 1 for step in range(gap)}
            self._skipped |= skipped - self._resent
        self._expected, self._lowest = packet_id % _PACKET_IDS + 1, min(packet_id, self._lowest)
        self._is_resending = False
        self._resent.clear()
