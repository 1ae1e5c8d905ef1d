"""Looks after the queue in which the embedded broker keeps messages for the service.

nats-server sends an unacknowledged message again only after `ack_wait`, even to a new connection.
A short wait repeats much of a long backlog, and a long one stalls a restart. So the service's
subscriptions get a long wait, and are rewound to their last acknowledgement when it comes back.
"""

import hashlib
import json
import string
from typing import Any

from ingest.broker.link import BrokerError, Link

# A session's subscriptions share 65,535, and a reader has three.
MAX_IN_FLIGHT = 65_535 // 3

_STREAM = "$MQTT_msgs"
_ACK_WAIT_NANOSECONDS = 15 * 60 * 10**9
_NO_STREAM = 10059


class Queue:
    """For one run of the server. Call `begin` once, and then `tend` every second or so."""

    def __init__(self, link: Link, client_id: str) -> None:
        self._link, self._session = link, _session_name(client_id)
        self._subscriptions: set[str] | None = None  # None until the service has connected
        self._has_changed = self._has_reconnected = False

    async def begin(self) -> None:
        self._link.subscribe(f"$MQTT.sess.{self._session}", self._session_saved)
        consumers = await self._consumers()
        if any(consumer.get("push_bound") for consumer in consumers):  # it was quicker than we
            self._subscriptions, self._has_changed = {each["name"] for each in consumers}, True
        await self._rewind()

    async def tend(self) -> None:
        if self._has_changed:
            self._has_changed = False
            await self._lengthen_waits()
        if self._has_reconnected:
            self._has_reconnected = False
            await self._rewind()

    def _session_saved(self, record: bytes, _reply: str) -> None:
        """The server saves a session when it connects, and when its subscriptions change."""
        subscriptions = {
            each["durable_name"] for each in json.loads(record).get("cons", {}).values()
        }
        self._has_reconnected |= subscriptions == self._subscriptions
        self._subscriptions, self._has_changed = subscriptions, True

    async def _lengthen_waits(self) -> None:
        for consumer in await self._consumers():
            if consumer["config"]["ack_wait"] != _ACK_WAIT_NANOSECONDS:
                config = consumer["config"] | {"ack_wait": _ACK_WAIT_NANOSECONDS}
                update = {"stream_name": _STREAM, "config": config, "action": "update"}
                await self._ask(f"CONSUMER.CREATE.{_STREAM}.{consumer['name']}", update)

    async def _rewind(self) -> None:
        for consumer in await self._consumers():
            if consumer["num_ack_pending"]:
                await self._ask(f"CONSUMER.RESET.{_STREAM}.{consumer['name']}")

    async def _consumers(self) -> list[dict[str, Any]]:
        """The service's subscriptions, as JetStream has them."""
        found: list[dict[str, Any]] = []
        while True:
            page = await self._ask(f"CONSUMER.LIST.{_STREAM}", {"offset": len(found)})
            found += page.get("consumers") or ()
            if len(found) >= page.get("total", 0) or not page.get("consumers"):
                return [each for each in found if each["name"].startswith(f"{self._session}_")]

    async def _ask(self, request: str, body: object = None) -> dict[str, Any]:
        answer = await self._link.request(f"$JS.API.{request}", body)
        # The stream is made when the first client connects.
        if (error := answer.get("error")) and error.get("err_code") != _NO_STREAM:
            raise BrokerError(f"its queue failed: {error['description']}")
        return answer


def _session_name(client_id: str) -> str:
    """As nats-server derives it."""
    digits = string.digits + string.ascii_uppercase + string.ascii_lowercase
    return "".join(digits[byte % 62] for byte in hashlib.sha256(client_id.encode()).digest()[:8])
