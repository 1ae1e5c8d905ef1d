"""One MQTT connection on the event loop, through paho's public API for external loops.

aiomqtt would be shorter, but it acknowledges a message before we have stored it, discards messages
when its queue is full, and waits out its timeout when a connection is lost.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from operator import attrgetter
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ingest.mqtt.address import BrokerAddress
from stream_scoring.errors import InputError

MAX_BATCH_MESSAGES = 20_000
MAX_BATCH_BYTES = 4 * 2**20
# The receive window: the broker sends no more than this many unacknowledged messages. It is large
# because Mosquitto drops what it cannot queue, and messages in flight are not in its queue.
_RECEIVE_MAXIMUM = 60_000
_NEVER_EXPIRE = 0xFFFFFFFF
_UNSUPPORTED_PROTOCOL = 132
_PACKETS_PER_READ = 500  # before other work on the event loop gets to run


class MqttError(Exception):
    """The connection failed. Make a new one."""


class UnsupportedProtocolError(MqttError):
    """If this was MQTT 5, then 3.1.1 may work."""


class Incoming(NamedTuple):
    """All that is kept of paho's message, which holds kilobytes of objects under MQTT 5."""

    topic: str
    payload: bytes
    timestamp: float  # time.monotonic()
    mid: int
    qos: int
    retain: bool


_incoming_fields = attrgetter(*Incoming._fields)


class Connection:
    """Acknowledges nothing until it is told to. Make one with `connect`."""

    def __init__(self, client: paho.Client, timeout_seconds: float) -> None:
        self._client, self._timeout_seconds = client, timeout_seconds
        self._loop, self._changed = asyncio.get_running_loop(), asyncio.Event()
        self._error: MqttError | None = None
        self._subscribing: dict[int | None, tuple[str, int]] = {}  # by packet id, until granted
        self._unconfirmed = 0
        self._inbox: list[Incoming] = []
        self._inbox_bytes = 0
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        client.on_socket_close = self._on_socket_close
        client.on_socket_register_write = self._start_writing
        client.on_socket_unregister_write = self._stop_writing
        if client.want_write():
            self._start_writing(client, None, client.socket())
        self._resume_reading()
        self._timer = self._loop.call_later(1, self._keep_alive)

    @property
    def waiting(self) -> int:
        """Messages that have arrived, and that `receive` has not yet returned."""
        return len(self._inbox)

    async def wait_until(self, is_done: Callable[[], object], *, forever: bool = False) -> None:
        try:
            async with asyncio.timeout(None if forever else self._timeout_seconds):
                while not (self._error or is_done()):
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            raise MqttError("the broker did not answer in time") from None
        if self._error:
            raise self._error

    async def subscribe(self, topics: Sequence[str], qos: int = 1) -> None:
        """The answer may lie behind a resumed session's backlog. Then a refusal is raised later."""
        for topic in topics:
            _, packet_id = self._client.subscribe(topic, qos=qos)
            self._subscribing[packet_id] = topic, qos
        await self.wait_until(lambda: not self._subscribing or self._is_full())

    async def receive(self) -> list[Incoming]:
        """All that have arrived, and at least one."""
        await self.wait_until(lambda: self._inbox, forever=True)
        messages, self._inbox, self._inbox_bytes = self._inbox, [], 0
        self._resume_reading()
        return messages

    def acknowledge(self, messages: Sequence[Incoming]) -> None:
        for message in messages:
            self._client.ack(message.mid, message.qos)

    async def publish_all(self, messages: Sequence[tuple[str, bytes, bool]]) -> None:
        """Each is a topic, a payload and whether to retain. Returns once the broker has all."""
        # Ignore messages, or they would stop the reading. `connect` says why a publisher gets any.
        self._client.on_message, self._inbox, self._inbox_bytes = None, [], 0
        self._resume_reading()
        self._unconfirmed += len(messages)
        for topic, payload, retain in messages:
            self._client.publish(topic, payload, qos=1, retain=retain)
        await self.wait_until(lambda: not self._unconfirmed)

    def close(self) -> None:
        self._timer.cancel()
        self._client.disconnect()
        self._client.loop_write()  # the last acknowledgements, and the DISCONNECT
        if sock := self._client.socket():
            self._on_socket_close(self._client, None, sock)
            sock.close()
        # paho closes its socket again when it is collected, perhaps after the event loop has gone.
        self._client.on_socket_close = self._client.on_socket_unregister_write = None

    def _resume_reading(self) -> None:
        if not self._error and (sock := self._client.socket()):
            self._loop.add_reader(sock, self._read)
            self._loop.call_soon(self._read)

    def _is_full(self) -> bool:
        """The receive window counts neither bytes nor QoS 0, so memory needs a bound of its own."""
        return len(self._inbox) >= MAX_BATCH_MESSAGES or self._inbox_bytes >= MAX_BATCH_BYTES

    def _read(self) -> None:
        for _ in range(_PACKETS_PER_READ):
            if not (sock := self._client.socket()):
                return
            if self._error or self._is_full():
                self._loop.remove_reader(sock)
                return
            before = len(self._inbox)
            self._read_packet()
            # The event loop cannot see bytes that TLS has already decrypted.
            if len(self._inbox) == before and not (
                isinstance(sock, ssl.SSLSocket) and sock.pending()
            ):
                return
        self._loop.call_soon(self._read)

    def _read_packet(self) -> None:
        """Brokers pass on some MQTT 5 properties that paho cannot read, however often they come."""
        was_logged_in = self._client.is_connected()
        try:
            is_unreadable = self._client.loop_read() == MQTTErrorCode.MQTT_ERR_PROTOCOL
        except Exception:
            is_unreadable = True
        if is_unreadable and (was_logged_in or not self._error):
            self._error = UnsupportedProtocolError("it sent a packet that cannot be read")
            self._changed.set()

    def _start_writing(self, _c: Any, _u: Any, sock: Any) -> None:
        self._loop.add_writer(sock, self._client.loop_write)

    def _stop_writing(self, _c: Any, _u: Any, sock: Any) -> None:
        self._loop.remove_writer(sock)

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(1, self._keep_alive)
        self._client.loop_misc()

    def _on_connect(self, _c: Any, _u: Any, _flags: Any, reason: ReasonCode, _p: Any) -> None:
        if reason.is_failure:
            kind = UnsupportedProtocolError if reason.value == _UNSUPPORTED_PROTOCOL else MqttError
            self._fail(kind(f"[code:{reason.value}] {reason}"))
        self._changed.set()

    def _on_subscribe(self, _c: Any, _u: Any, mid: int, granted: list[ReasonCode], _p: Any) -> None:
        topic, qos = self._subscribing.pop(mid)
        if granted[0].value != qos:
            self._fail(MqttError(f"it refused {topic} at QoS {qos} ({granted[0]})"))
        self._changed.set()

    def _on_publish(self, *_: Any) -> None:
        self._unconfirmed -= 1
        self._changed.set()

    def _on_message(self, _c: Any, _u: Any, message: paho.MQTTMessage) -> None:
        self._inbox.append(Incoming._make(_incoming_fields(message)))
        self._inbox_bytes += len(message.topic) + len(message.payload)
        self._changed.set()

    def _on_socket_close(self, _c: Any, _u: Any, sock: Any) -> None:
        self._loop.remove_reader(sock)
        self._loop.remove_writer(sock)
        self._fail(MqttError("the connection was lost"))

    def _fail(self, error: MqttError) -> None:
        self._error = self._error or error
        self._changed.set()


@asynccontextmanager
async def connect(
    broker: BrokerAddress, client_id: str, timeout_seconds: float, *, mqtt5: bool = False
) -> AsyncIterator[Connection]:
    """Always resumes the session, even only to publish.

    A broker that names sessions after the user gives every connection under the service's login
    the service's session, and a clean start would empty its queue of epochs.
    """
    client = paho.Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if mqtt5 else False,
        protocol=paho.MQTTv5 if mqtt5 else paho.MQTTv311,
        reconnect_on_failure=False,
        manual_ack=True,
    )
    client.max_inflight_messages = 0  # no limit
    try:
        await asyncio.to_thread(_open, client, broker, mqtt5)
    except (OSError, InputError) as error:
        raise MqttError(str(error)) from None
    if not client.socket():
        raise MqttError("the connection was lost")
    connection = Connection(client, timeout_seconds)
    try:
        await connection.wait_until(client.is_connected)
        yield connection
    finally:
        connection.close()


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
