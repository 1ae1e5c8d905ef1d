"""Looks after the queue in which the embedded broker keeps messages for the service.

nats-server sends an unacknowledged message again only after `ack_wait`, even to a new connection.
A short wait repeats much of a long backlog, and a long one stalls a restart. So the service's
subscriptions get a long wait, and are rewound to their last acknowledgement when the server starts,
and while the service is disconnected. If it reconnects too soon for that, they are rewound once the
oldest message in flight stays unacknowledged. A slow commit looks the same, and is then repeated.
"""

import hashlib
import json
import string
import time
from collections.abc import Iterable
from typing import NamedTuple

from nats.aio.msg import Msg
from nats.js.api import ConsumerInfo, SequenceInfo

from ingest.broker.admin import AdminConnection
from ingest.broker.config import MAX_IN_FLIGHT, MAX_PAYLOAD_BYTES, MAX_UNSENT_BYTES
from ingest.broker.permissions import subjects_of
from ingest.messages.fields import SUBSCRIPTIONS

_QUEUE, _RETAINED, _UNRELEASED = "$MQTT_msgs", "$MQTT_rmsgs", "$MQTT_qos2in"
_SIDE_STREAM_BYTES = 2**27
_IN_FLIGHT_BYTES = MAX_UNSENT_BYTES // 4
_FEWEST_IN_FLIGHT = _IN_FLIGHT_BYTES // MAX_PAYLOAD_BYTES
_RAW_IN_FLIGHT = 1845  # of MAX_IN_FLIGHT. Raw messages are large, so few fill a batch.
_ACK_SECONDS = 15 * 60
_KEPT_FOR_READERS, _PURGE_SECONDS = 10_000, 60
_STUCK_SECONDS = 1.0
_ABSENT_CHECKS = 2  # one alone could fall between a login and the return of its subscriptions


class _Unconfirmed(NamedTuple):
    """Messages up to `last` may have gone to a connection that has since closed."""

    last: int
    acknowledged: int
    since: float


class ServiceQueue:
    """For one run of the server. Call `begin` once, and the others over and over."""

    def __init__(self, admin: AdminConnection, client_id: str, max_bytes: int) -> None:
        self._client, self._jetstream, self._call = admin.client, admin.jetstream, admin.call
        self._session, self._max_bytes = _session_name(client_id), max_bytes
        self._subscriptions: set[str] | None = None  # None until the service has connected
        self._has_changed = self._has_reconnected = self._may_be_stuck = False
        self._checks_absent = 0  # in a row, since the service last connected
        self._unconfirmed: dict[str, _Unconfirmed] = {}
        self._in_flight, self._drops = MAX_IN_FLIGHT, 0
        self._has_limits, self._next_purge = False, 0.0

    async def begin(self, source_topics: Iterable[str]) -> None:
        await self._call(self._client.subscribe(f"$MQTT.sess.{self._session}", cb=self._on_save))
        consumers = await self._consumers()
        if any(consumer.push_bound for consumer in consumers):  # the service has connected already
            self._subscriptions = {consumer.name for consumer in consumers}
        await self.keep_within_limits()
        await self._configure_consumers()
        await self._rewind(consumers)
        # A reading that was sent as retained would otherwise come again at every start, for ever.
        for subject in subjects_of([*SUBSCRIPTIONS, *source_topics]):
            readings = f"$MQTT.rmsgs.{subject}"
            await self._call(self._jetstream.purge_stream(_RETAINED, subject=readings))

    async def track_session(self) -> None:
        if self._has_reconnected:
            self._has_reconnected = False
            self._drops += 1
            await self.keep_within_limits()
        if self._may_be_stuck:
            self._may_be_stuck = False
            self._unconfirmed = {
                consumer.name: _Unconfirmed(_sequence(consumer.delivered), -1, 0)
                for consumer in await self._consumers()
            }
        if self._has_changed:
            self._has_changed = False
            await self._configure_consumers()
        if self._unconfirmed:
            await self._rewind_if_stuck()

    async def rewind_if_absent(self) -> None:
        """The next connection then starts with nothing in flight, and needs no rewind."""
        names = self._subscriptions or ()
        found = [await self._call(self._jetstream.consumer_info(_QUEUE, name)) for name in names]
        absent = [consumer for consumer in found if consumer and not consumer.push_bound]
        if absent and len(absent) == len(found):
            await self._rewind(absent)
            self._checks_absent += 1
        else:
            self._checks_absent = 0

    async def keep_within_limits(self) -> str | None:
        """Says so if the queue is nearly full."""
        if not (info := await self._call(self._jetstream.stream_info(_QUEUE))):
            return None
        if not self._has_limits:
            self._has_limits = all(
                [
                    await self._limit(_QUEUE, self._max_bytes),
                    await self._limit(_RETAINED, _SIDE_STREAM_BYTES),
                    await self._limit(_UNRELEASED, _SIDE_STREAM_BYTES),
                ]
            )
        self._choose_in_flight(info.state.messages, info.state.bytes)
        if info.state.bytes > self._max_bytes / 2 and time.monotonic() >= self._next_purge:
            self._next_purge = time.monotonic() + _PURGE_SECONDS
            # What waits for a reader that never comes back must not crowd out the epochs.
            for topic in ("*.*.state", "*.*.alerts", "*.alerts"):
                subject, keep = f"$MQTT.msgs.sleepward.{topic}", _KEPT_FOR_READERS
                await self._call(self._jetstream.purge_stream(_QUEUE, subject=subject, keep=keep))
        if info.state.bytes > self._max_bytes * 0.8:
            return (
                f"the embedded broker's queue is near its {self._max_bytes / 1e6:,.0f} MB,"
                " past which it refuses messages"
            )
        return None

    async def _on_save(self, session: Msg) -> None:
        """The server saves a session when it connects, and when its subscriptions change."""
        subscriptions = {
            each["durable_name"] for each in json.loads(session.data).get("cons", {}).values()
        }
        if subscriptions == self._subscriptions:
            self._has_reconnected = True
            self._may_be_stuck |= self._checks_absent < _ABSENT_CHECKS
        self._subscriptions, self._has_changed, self._checks_absent = subscriptions, True, 0

    def _choose_in_flight(self, messages: int, size: int) -> None:
        """The window counts messages, so large ones could pass MAX_UNSENT_BYTES and disconnect us.

        The mean size can hide a run of them, so each lost connection narrows the window further.
        """
        if size <= _IN_FLIGHT_BYTES:
            chosen, self._drops = MAX_IN_FLIGHT, 0
        else:
            fitting = min(_IN_FLIGHT_BYTES * messages // size, MAX_IN_FLIGHT) >> 3 * self._drops
            chosen = min(self._in_flight, max(fitting, _FEWEST_IN_FLIGHT))
        self._has_changed |= chosen != self._in_flight
        self._in_flight = chosen

    async def _limit(self, stream: str, max_bytes: int) -> bool:
        """At its limit a stream refuses what is new, so nothing acknowledged is dropped."""
        if not (info := await self._call(self._jetstream.stream_info(stream))):
            return False
        # A limit below what it holds would drop the oldest, so that one is reached in steps.
        limit = max(max_bytes, info.state.bytes)
        await self._call(self._jetstream.update_stream(info.config, max_bytes=limit, discard="new"))
        return limit == max_bytes

    async def _configure_consumers(self) -> None:
        for consumer in await self._consumers():
            window = min(self._in_flight, _share_of_window(consumer))
            config = consumer.config.evolve(ack_wait=_ACK_SECONDS, max_ack_pending=window)
            if config != consumer.config:
                await self._call(self._jetstream.add_consumer(_QUEUE, config))

    async def _rewind_if_stuck(self) -> None:
        """A rewind repeats all that is in flight, so wait until acknowledgements have stalled."""
        before, self._unconfirmed = self._unconfirmed, {}
        for consumer in await self._consumers():
            name, acknowledged = consumer.name, _sequence(consumer.ack_floor)
            known = before.get(name)
            if not known or not consumer.num_ack_pending or acknowledged >= known.last:
                continue
            if acknowledged != known.acknowledged:
                self._unconfirmed[name] = _Unconfirmed(known.last, acknowledged, time.monotonic())
            elif time.monotonic() - known.since < _STUCK_SECONDS:
                self._unconfirmed[name] = known
            else:
                await self._rewind([consumer])

    async def _rewind(self, consumers: list[ConsumerInfo]) -> None:
        for consumer in consumers:
            if consumer.num_ack_pending:
                await self._call(self._jetstream.reset_consumer(_QUEUE, consumer.name))

    async def _consumers(self) -> list[ConsumerInfo]:
        """The service's subscriptions. The stream exists only once a client has connected."""
        found: list[ConsumerInfo] = []
        while page := await self._call(self._jetstream.consumers_info(_QUEUE, len(found))):
            found += page
        return [each for each in found if each.name.startswith(f"{self._session}_")]


def _share_of_window(consumer: ConsumerInfo) -> int:
    """MAX_IN_FLIGHT also bounds the whole session. What exceeds it would wait out `ack_wait`."""
    is_raw = (consumer.config.filter_subject or "").endswith(".raw")
    return _RAW_IN_FLIGHT if is_raw else MAX_IN_FLIGHT - _RAW_IN_FLIGHT


def _sequence(info: SequenceInfo | None) -> int:
    return info.stream_seq if info else 0


def _session_name(client_id: str) -> str:
    """As nats-server derives it."""
    digits = string.digits + string.ascii_uppercase + string.ascii_lowercase
    return "".join(digits[byte % 62] for byte in hashlib.sha256(client_id.encode()).digest()[:8])
