"""aiomqtt's client, mended for a connection that is lost at an awkward moment."""

import asyncio
from collections.abc import Iterable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho


class Client(aiomqtt.Client):
    async def publish_all(self, messages: Iterable[tuple[str, bytes, bool]]) -> None:
        """Topic, payload and whether to retain, at QoS 1. Returns once all are acknowledged.

        `publish` costs two tasks a message, and waits out its timeout on a lost connection.
        """
        waiting: set[int] = set()
        done: asyncio.Future[None] = self._loop.create_future()

        def on_publish(_client: Any, _data: Any, message_id: int, *_: Any) -> None:
            waiting.discard(message_id)
            if not waiting and not done.done():
                done.set_result(None)

        self._client.on_publish = on_publish
        try:
            for topic, payload, retain in messages:
                waiting.add(self._client.publish(topic, payload, 1, retain).mid)
            if waiting:
                ends = (done, self._disconnected)
                await asyncio.wait(ends, timeout=self.timeout, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._client.on_publish = self._on_publish
        if waiting and self._disconnected.done():
            raise aiomqtt.MqttError("the connection was lost") from self._disconnected.exception()
        if waiting:
            raise aiomqtt.MqttError("the broker did not answer in time")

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


def publishing_client(client_id: str, timeout_seconds: float, **options: Any) -> Client:
    """A second connection under the service's login.

    A broker that names sessions after the user gives it the service's session. So it never cleans
    a session and never acknowledges a message, and the queue of epochs comes to no harm.
    """
    client = Client(identifier=client_id, clean_session=False, timeout=timeout_seconds, **options)
    client._client.manual_ack_set(True)
    client._client.on_message = None
    return client
