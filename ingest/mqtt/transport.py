"""Drives a paho client's socket from the event loop, through paho's API for external loops."""

import asyncio
import ssl
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

from ingest.mqtt.errors import HungUpError, MqttError, UnreadableError

MAX_BATCH_MESSAGES = 30_000  # half the receive window, so that the next is read meanwhile
MAX_BATCH_BYTES = 4 * 2**20
_PACKETS_PER_READ = 500  # before other work on the event loop gets to run


class Incoming(NamedTuple):
    """All that is kept of paho's message, which holds kilobytes of objects under MQTT 5."""

    topic: str
    payload: bytes
    timestamp: float  # time.monotonic()
    mid: int
    qos: int
    retain: bool
    dup: bool


incoming_fields = attrgetter(*Incoming._fields)


class Transport:
    """Reads messages into an inbox of bounded size, and keeps the connection's first error."""

    def __init__(self, client: paho.Client, timeout_seconds: float) -> None:
        self._client, self._timeout_seconds = client, timeout_seconds
        self._loop, self._changed = asyncio.get_running_loop(), asyncio.Event()
        self._error: MqttError | None = None
        self._inbox: list[Incoming] = []
        self._inbox_bytes = 0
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

    @property
    def is_full(self) -> bool:
        """The receive window counts neither bytes nor QoS 0, so memory needs a bound of its own."""
        return len(self._inbox) >= MAX_BATCH_MESSAGES or self._inbox_bytes >= MAX_BATCH_BYTES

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

    async def receive(self, limit: int | None = None) -> list[Incoming]:
        """All that have arrived, or the oldest `limit` of them, and at least one."""
        await self.wait_until(lambda: self._inbox, forever=True)
        return self._take_from_inbox(limit)

    def close(self) -> None:
        self._timer.cancel()
        self._client.disconnect()
        self._client.loop_write()  # the last acknowledgements, and the DISCONNECT
        if sock := self._client.socket():
            self._on_socket_close(self._client, None, sock)
            sock.close()
        # paho closes its socket again when it is collected, perhaps after the event loop has gone.
        self._client.on_socket_close = self._client.on_socket_unregister_write = None

    def _take_from_inbox(self, limit: int | None = None) -> list[Incoming]:
        messages = self._inbox[:limit]
        del self._inbox[:limit]
        self._inbox_bytes = sum(len(each.topic) + len(each.payload) for each in self._inbox)
        self._resume_reading()
        return messages

    def _resume_reading(self) -> None:
        if not self._error and (sock := self._client.socket()):
            self._loop.add_reader(sock, self._read)
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        for _ in range(_PACKETS_PER_READ):
            if not (sock := self._client.socket()):
                return
            if self._error or self.is_full:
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
            self._error = UnreadableError("it sent a packet that cannot be read")
            self._changed.set()

    def _start_writing(self, _c: Any, _u: Any, sock: Any) -> None:
        self._loop.add_writer(sock, self._client.loop_write)

    def _stop_writing(self, _c: Any, _u: Any, sock: Any) -> None:
        self._loop.remove_writer(sock)

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(1, self._keep_alive)
        self._client.loop_misc()

    def _on_message(self, _c: Any, _u: Any, message: paho.MQTTMessage) -> None:
        self._inbox.append(Incoming._make(incoming_fields(message)))
        self._inbox_bytes += len(message.topic) + len(message.payload)
        self._changed.set()

    def _on_socket_close(self, _c: Any, _u: Any, sock: Any) -> None:
        self._loop.remove_reader(sock)
        self._loop.remove_writer(sock)
        self._fail(HungUpError("the connection was lost"))

    def _fail(self, error: MqttError) -> None:
        self._error = self._error or error
        self._changed.set()
