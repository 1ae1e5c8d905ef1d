"""One MQTT connection on the event loop, through paho.

aiomqtt would be shorter, but it acknowledges a message before we have stored it, discards messages
when its queue is full, and waits out its timeout when a connection is lost.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.errors import HungUpError, MqttError, UnreadableError
from ingest.mqtt.transport import MAX_BATCH_BYTES, Incoming, Transport, incoming_fields
from stream_scoring.errors import InputError

__all__ = ["MAX_BATCH_BYTES", "Connection", "MqttError", "Outgoing", "connect"]

Outgoing = tuple[str, bytes, bool]  # a topic, a payload, and whether to retain it

# The receive window: the broker sends no more than this many unacknowledged messages. Past a small
# one, Mosquitto would drop messages for good. Past a large one it only withholds them (gaps.py).
_RECEIVE_MAXIMUM = 60_000
_NEVER_EXPIRE = 0xFFFFFFFF
_UNSUPPORTED_PROTOCOL, _RETAIN_NOT_SUPPORTED = 132, 154
_BACKLOG_MESSAGES = 500


class Connection(Transport):
    """Acknowledges nothing until it is told to. Make one with `connect`."""

    def __init__(self, client: paho.Client, timeout_seconds: float) -> None:
        super().__init__(client, timeout_seconds)
        self.is_mqtt5 = client.protocol == paho.MQTTv5
        self.has_resumed = False  # whether the broker still had the session
        self.can_retain = True  # only MQTT 5 says otherwise
        self._send_window = _RECEIVE_MAXIMUM
        self._subscribing: dict[int | None, tuple[str, int]] = {}  # by packet id, until answered
        self._answers: dict[int, ReasonCode] = {}  # to what is being published, by packet id
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        client.on_publish = self._on_publish

    async def subscribe(self, topics: Sequence[str], qos: int = 1) -> None:
        """Behind a resumed session's backlog, the answer and so a refusal come late or never."""
        for topic in topics:
            _, packet_id = self._client.subscribe(topic, qos=qos)
            self._subscribing[packet_id] = topic, qos
        await self._wait_for_answers()

    async def settle(self) -> None:
        """Waits until the broker has read the acknowledgements, by asking it something harmless."""
        self._unsubscribe("sleepward/none")
        await self._wait_for_answers()

    def acknowledge(self, messages: Sequence[Incoming]) -> None:
        for message in messages:
            self._client.ack(message.mid, message.qos)

    async def publish_all(self, messages: Sequence[Outgoing]) -> list[ReasonCode]:
        """The broker's answer to each. Under MQTT 3.1.1 a forbidden one is a success too."""
        self._ignore_messages()
        self._answers.clear()
        sent: list[int] = []
        for topic, payload, retain in messages:
            if len(sent) - len(self._answers) >= self._send_window:
                await self.wait_until(lambda: len(sent) - len(self._answers) < self._send_window)
            sent.append(self._client.publish(topic, payload, 1, retain and self.can_retain).mid)
        # Not by their number: a call that was cancelled may still be answered.
        await self.wait_until(lambda: all(each in self._answers for each in reversed(sent)))
        return [self._answers[packet_id] for packet_id in sent]

    @asynccontextmanager
    async def watching(self, topic: str) -> AsyncIterator[list[Incoming]]:
        """Lets a publisher read. After the block, the list holds the retained messages too."""
        heard: list[Incoming] = []

        def on_message(_c: Any, _u: Any, message: paho.MQTTMessage) -> None:
            heard.append(Incoming._make(incoming_fields(message)))
            self._changed.set()

        self._ignore_messages()
        self._client.message_callback_add(topic, on_message)
        await self.subscribe([topic], qos=0)
        yield heard
        self._unsubscribe(topic)
        await self._wait_for_answers()
        self._client.message_callback_remove(topic)

    def _unsubscribe(self, topic: str) -> None:
        _, packet_id = self._client.unsubscribe(topic)
        self._subscribing[packet_id] = topic, 0

    async def _wait_for_answers(self) -> None:
        """Or for a backlog. Only the last answer counts, since an earlier one may be withheld."""
        last = next(reversed(self._subscribing), None)
        await self.wait_until(
            lambda: (
                last not in self._subscribing or self.is_full or self.waiting >= _BACKLOG_MESSAGES
            )
        )

    def _ignore_messages(self) -> None:
        """Or they would stop the reading. `connect` says why a publisher gets any."""
        self._client.on_message = None
        self._take_from_inbox()

    def _on_connect(
        self, _c: Any, _u: Any, flags: paho.ConnectFlags, reason: ReasonCode, offers: Any
    ) -> None:
        if reason.is_failure:
            is_unsupported = reason.value in (_UNSUPPORTED_PROTOCOL, _RETAIN_NOT_SUPPORTED)
            kind = HungUpError if is_unsupported else MqttError
            self._fail(kind(f"[code:{reason.value}] {reason}"))
        self.has_resumed = flags.session_present
        self.can_retain = bool(getattr(offers, "RetainAvailable", True))
        self._send_window = getattr(offers, "ReceiveMaximum", self._send_window)
        self._changed.set()

    def _on_subscribe(self, _c: Any, _u: Any, mid: int, granted: list[ReasonCode], _p: Any) -> None:
        topic, qos = self._subscribing.pop(mid)
        if granted[0].value != qos:
            self._fail(MqttError(f"it refused {topic} at QoS {qos} ({granted[0]})"))
        self._changed.set()

    def _on_unsubscribe(self, _c: Any, _u: Any, mid: int, *_: Any) -> None:
        del self._subscribing[mid]
        self._changed.set()

    def _on_publish(self, _c: Any, _u: Any, mid: int, reason: ReasonCode, _p: Any) -> None:
        self._answers[mid] = reason
        self._changed.set()


@asynccontextmanager
async def connect(
    broker: BrokerAddress, client_id: str, timeout_seconds: float, will: Outgoing | None = None
) -> AsyncIterator[Connection]:
    """Always resumes the session, even only to publish.

    A broker that names sessions after the user gives every connection under the service's login
    the service's session, and a clean start would empty its queue of epochs.
    """
    try:
        connection = await _log_in(broker, client_id, timeout_seconds, will)
    except (HungUpError, UnreadableError):
        # Some brokers without MQTT 5 say so, and others just close the connection.
        if broker.version != "auto":
            raise
        connection = await _log_in(broker.without_mqtt5(), client_id, timeout_seconds, will)
    with closing(connection):
        yield connection


async def _log_in(
    broker: BrokerAddress, client_id: str, timeout_seconds: float, will: Outgoing | None
) -> Connection:
    mqtt5 = broker.version != "3.1.1"
    client = paho.Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if mqtt5 else False,
        protocol=paho.MQTTv5 if mqtt5 else paho.MQTTv311,
        reconnect_on_failure=False,
        manual_ack=True,
    )
    client.max_inflight_messages = 0  # no limit
    if will:
        client.will_set(will[0], will[1], 1, will[2])
    try:
        await asyncio.to_thread(_open, client, broker, mqtt5)
    except (OSError, InputError) as error:
        raise MqttError(str(error)) from None
    if not client.socket():
        raise MqttError("the connection was lost")
    connection = Connection(client, timeout_seconds)
    try:
        await connection.wait_until(client.is_connected)
    except BaseException:
        connection.close()
        raise
    return connection


def _open(client: paho.Client, broker: BrokerAddress, mqtt5: bool) -> None:
    options, session = broker.client_options(), dict[str, Any]()
    if options["username"] is not None:
        client.username_pw_set(options["username"], options["password"])
    if options["tls_context"]:
        client.tls_set_context(options["tls_context"])
    if mqtt5:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _NEVER_EXPIRE
        properties.ReceiveMaximum = _RECEIVE_MAXIMUM
        session = {"clean_start": False, "properties": properties}
    client.connect(options["hostname"], options["port"], **session)
