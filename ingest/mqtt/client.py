"""aiomqtt's client, mended for a connection that is lost at an awkward moment."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from ingest.mqtt.wire import Wire


class Client(aiomqtt.Client):
    def _on_socket_close(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        """aiomqtt would wait out its timeout for the answer to a login or a subscription."""
        super()._on_socket_close(client, userdata, sock)
        self._loop.call_soon_threadsafe(self._give_up, self._connected)

    def _give_up(self, connected: asyncio.Future[None]) -> None:
        answers: list[asyncio.Future[Any]] = [connected, *self._pending_subscribes.values()]
        for answer in answers:
            if not answer.done():
                answer.set_exception(aiomqtt.MqttError("the connection was lost"))

    def _on_socket_register_write(self, client: paho.Client, _: Any, sock: Any) -> None:
        """aiomqtt watches the descriptor a moment later, when it may be closed or another's."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0 and client.want_write():
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)


@asynccontextmanager
async def publishing(client_id: str, timeout_seconds: float, **options: Any) -> AsyncIterator[Wire]:
    """A second connection under the service's login.

    A broker that names sessions after the user gives it the service's session. So it never cleans
    a session and never acknowledges a message, and the queue of epochs comes to no harm.
    """
    client = Client(identifier=client_id, clean_session=False, timeout=timeout_seconds, **options)
    wire = Wire(client, mqtt5=False)
    async with client:
        yield wire
