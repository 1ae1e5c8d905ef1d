"""aiomqtt's client, mended for a connection that is lost just after a write."""

from typing import Any

import aiomqtt
import paho.mqtt.client as paho


class Client(aiomqtt.Client):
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
