"""Looks after the queue in which the embedded broker keeps messages for the service.

nats-server sends an unacknowledged message again only after `ack_wait`, even to a new connection.
A short wait repeats much of a long backlog, and a long one stalls a restart. So the service's
subscriptions get a long wait, and are rewound to their last acknowledgement when the server starts,
or when the service has reconnected and the oldest message in flight stays unacknowledged.
"""

import hashlib
import json
import string
import time
from typing import Any, NamedTuple

from ingest.broker.link import BrokerError, Link

# A session's subscriptions share 65,535, and a reader has three.
MAX_IN_FLIGHT = 65_535 // 3
# Above our own limit, so that a message that is too large reaches us and its reason is kept.
MAX_PAYLOAD_BYTES = 8 * 2**20
# With more than this waiting to be read, the server hangs up on a client.
MAX_UNSENT_BYTES = 2**29

_QUEUE, _RETAINED, _UNRELEASED = "$MQTT_msgs", "$MQTT_rmsgs", "$MQTT_qos2in"
_SIDE_STREAM_BYTES = 2**27
_IN_FLIGHT_BYTES = MAX_UNSENT_BYTES // 4
_FEWEST_IN_FLIGHT = _IN_FLIGHT_BYTES // MAX_PAYLOAD_BYTES
_ACK_WAIT_NANOSECONDS = 15 * 60 * 10**9
_KEPT_FOR_READERS, _PURGE_SECONDS = 10_000, 60
_STUCK_SECONDS = 1.0
_NO_STREAM, _NO_CONSUMER = 10059, 10014


class _Doubt(NamedTuple):
    """Messages up to `last` may have gone to a connection that is no more."""

    last: int
    acknowledged: int
    since: float


class Queue:
    """For one run of the server. Call `begin` once, and the others over and over."""

    def __init__(self, link: Link, client_id: str, max_bytes: int) -> None:
        self._link, self._session, self._max_bytes = link, _session_name(client_id), max_bytes
        self._subscriptions: set[str] | None = None  # None until the service has connected
        self._has_changed = self._has_reconnected = False
        self._doubts: dict[str, _Doubt] = {}
        self._in_flight, self._setbacks = MAX_IN_FLIGHT, 0
        self._has_limits, self._next_purge = False, 0.0

    async def begin(self) -> None:
        self._link.subscribe(f"$MQTT.sess.{self._session}", self._session_saved)
        consumers = await self._consumers()
        if any(consumer.get("push_bound") for consumer in consumers):  # it was quicker than we
            self._subscriptions = {consumer["name"] for consumer in consumers}
        await self.keep_within_limits()
        await self._tune()
        for consumer in consumers:
            if consumer["num_ack_pending"]:
                await self._rewind(consumer)
        # A reading that was sent as retained would otherwise come again at every start, for ever.
        for kind in ("epochs", "raw"):
            readings = {"filter": f"$MQTT.rmsgs.sleepward.*.*.{kind}"}
            await self._ask(f"STREAM.PURGE.{_RETAINED}", readings)

    async def follow_the_service(self) -> None:
        if self._has_reconnected:
            self._has_reconnected = False
            self._setbacks += 1
            await self.keep_within_limits()
            self._doubts = {
                consumer["name"]: _Doubt(consumer["delivered"]["stream_seq"], -1, 0)
                for consumer in await self._consumers()
            }
        if self._has_changed:
            self._has_changed = False
            await self._tune()
        if self._doubts:
            await self._settle_doubts()

    async def keep_within_limits(self) -> str | None:
        """Says so if the queue is nearly full."""
        state = (await self._ask(f"STREAM.INFO.{_QUEUE}")).get("state")
        if not state:
            return None
        if not self._has_limits:
            self._has_limits = all(
                [
                    await self._limit(_QUEUE, self._max_bytes),
                    await self._limit(_RETAINED, _SIDE_STREAM_BYTES),
                    await self._limit(_UNRELEASED, _SIDE_STREAM_BYTES),
                ]
            )
        self._choose_in_flight(state["messages"], state["bytes"])
        if state["bytes"] > self._max_bytes / 2 and time.monotonic() >= self._next_purge:
            self._next_purge = time.monotonic() + _PURGE_SECONDS
            # What waits for a reader that never comes back must not crowd out the epochs.
            for topic in ("*.*.state", "*.*.alerts", "*.alerts"):
                oldest = {"filter": f"$MQTT.msgs.sleepward.{topic}", "keep": _KEPT_FOR_READERS}
                await self._ask(f"STREAM.PURGE.{_QUEUE}", oldest)
        if state["bytes"] > self._max_bytes * 0.8:
            return (
                f"the embedded broker's queue is near its {self._max_bytes / 1e6:,.0f} MB,"
                " past which it refuses messages"
            )
        return None

    def _session_saved(self, record: bytes, _reply: str) -> None:
        """The server saves a session when it connects, and when its subscriptions change."""
        subscriptions = {
            each["durable_name"] for each in json.loads(record).get("cons", {}).values()
        }
        self._has_reconnected |= subscriptions == self._subscriptions
        self._subscriptions, self._has_changed = subscriptions, True

    def _choose_in_flight(self, messages: int, size: int) -> None:
        """The server counts messages and not bytes, so with large ones it would hang up on us.

        The mean size can hide a run of them, so each lost connection narrows the window further.
        """
        if size <= _IN_FLIGHT_BYTES:
            chosen, self._setbacks = MAX_IN_FLIGHT, 0
        else:
            fitting = min(_IN_FLIGHT_BYTES * messages // size, MAX_IN_FLIGHT) >> 3 * self._setbacks
            chosen = min(self._in_flight, max(fitting, _FEWEST_IN_FLIGHT))
        self._has_changed |= chosen != self._in_flight
        self._in_flight = chosen

    async def _limit(self, stream: str, max_bytes: int) -> bool:
        """At its limit a stream refuses what is new, so nothing acknowledged is dropped."""
        info = await self._ask(f"STREAM.INFO.{stream}")
        if "config" not in info:
            return False
        # A limit below what it holds would drop the oldest, so that one is reached in steps.
        limit = {"max_bytes": max(max_bytes, info["state"]["bytes"]), "discard": "new"}
        await self._ask(f"STREAM.UPDATE.{stream}", info["config"] | limit)
        return bool(info["state"]["bytes"] <= max_bytes)

    async def _tune(self) -> None:
        wanted = {"ack_wait": _ACK_WAIT_NANOSECONDS, "max_ack_pending": self._in_flight}
        for consumer in await self._consumers():
            if (config := consumer["config"] | wanted) != consumer["config"]:
                update = {"stream_name": _QUEUE, "config": config, "action": "update"}
                await self._ask(f"CONSUMER.CREATE.{_QUEUE}.{consumer['name']}", update)

    async def _settle_doubts(self) -> None:
        """Rewinding repeats all that is in flight, so it waits for a sign that it is needed."""
        doubts, self._doubts = self._doubts, {}
        for consumer in await self._consumers():
            name, acknowledged = consumer["name"], consumer["ack_floor"]["stream_seq"]
            doubt = doubts.get(name)
            if not doubt or not consumer["num_ack_pending"] or acknowledged >= doubt.last:
                continue
            if acknowledged != doubt.acknowledged:
                self._doubts[name] = _Doubt(doubt.last, acknowledged, time.monotonic())
            elif time.monotonic() - doubt.since < _STUCK_SECONDS:
                self._doubts[name] = doubt
            else:
                await self._rewind(consumer)

    async def _rewind(self, consumer: dict[str, Any]) -> None:
        await self._ask(f"CONSUMER.RESET.{_QUEUE}.{consumer['name']}")

    async def _consumers(self) -> list[dict[str, Any]]:
        """The service's subscriptions, as JetStream has them."""
        found: list[dict[str, Any]] = []
        while True:
            page = await self._ask(f"CONSUMER.LIST.{_QUEUE}", {"offset": len(found)})
            found += page.get("consumers") or ()
            if len(found) >= page.get("total", 0) or not page.get("consumers"):
                return [each for each in found if each["name"].startswith(f"{self._session}_")]

    async def _ask(self, request: str, body: object = None) -> dict[str, Any]:
        answer = await self._link.request(f"$JS.API.{request}", body)
        # The streams are made when the first client connects.
        error = answer.get("error")
        if error and error.get("err_code") not in (_NO_STREAM, _NO_CONSUMER):
            raise BrokerError(f"its queue failed: {error['description']}")
        return answer


def _session_name(client_id: str) -> str:
    """As nats-server derives it."""
    digits = string.digits + string.ascii_uppercase + string.ascii_lowercase
    return "".join(digits[byte % 62] for byte in hashlib.sha256(client_id.encode()).digest()[:8])
