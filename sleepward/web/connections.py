"""Limits on connections, so that slow or idle clients cannot hold the port."""

import asyncio
from collections import Counter
from typing import Any, ClassVar

import h11
from uvicorn.protocols.http.h11_impl import H11Protocol

from sleepward.access.throttle import network_of
from sleepward.web.tls import ReloadingCertificate

MAX_CONNECTIONS = 512
CLIENT_TIMEOUT_SECONDS = 20.0


def connection_class(certificate: ReloadingCertificate | None) -> type[H11Protocol]:
    """The protocol for one server."""
    return type("Connection", (_Connection,), {"certificate": certificate, "networks": {}})


class _Connection(H11Protocol):
    """Does the TLS handshake itself, so that a stalled handshake counts towards the limits."""

    certificate: ClassVar[ReloadingCertificate | None]
    networks: ClassVar[dict["_Connection", str]]  # of every open connection, oldest first

    def connection_made(self, transport: Any) -> None:
        self._socket: asyncio.Transport = transport
        self._is_serving, self._early, self._unsent = False, b"", 0
        self._timer = self.loop.call_later(CLIENT_TIMEOUT_SECONDS, self._on_timeout)
        self.networks[self] = network_of((transport.get_extra_info("peername") or ("",))[0])
        if self.certificate:
            transport.pause_reading()
            self._handshake = self.loop.create_task(self._start_tls(self.certificate))
        else:
            self._serve(transport)
        if len(self.networks) > MAX_CONNECTIONS:
            self._make_room()

    def data_received(self, data: bytes) -> None:
        if self._is_serving:
            super().data_received(data)
        else:
            self._early += data  # it came with the end of the handshake

    def on_response_complete(self) -> None:
        self._restart_timer()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        if self._is_serving:
            super().connection_lost(exc)

    def _serve(self, transport: asyncio.Transport) -> None:
        self._is_serving = True
        super().connection_made(transport)
        if self._early:
            super().data_received(self._early)

    async def _start_tls(self, certificate: ReloadingCertificate) -> None:
        secure = None
        try:
            if not self._socket.is_closing():
                secure = await self.loop.start_tls(
                    self._socket, self, certificate.context(), server_side=True
                )
        except OSError:
            pass  # plain HTTP, or a browser that does not trust the certificate
        if secure and self in self.networks:
            self._serve(secure)
        else:
            self._drop()

    def _waits_for_client(self) -> bool:
        return self.conn.their_state in (h11.IDLE, h11.SEND_BODY) or self._socket.is_closing()

    def _restart_timer(self) -> None:
        self._timer.cancel()
        if self in self.networks:
            self._unsent = self._socket.get_write_buffer_size()
            self._timer = self.loop.call_later(CLIENT_TIMEOUT_SECONDS, self._on_timeout)

    def _on_timeout(self) -> None:
        """A client must send a whole request in time, and keep reading its answer."""
        unsent = self._socket.get_write_buffer_size()
        if unsent == self._unsent if unsent else self._waits_for_client():
            self._drop()
        else:
            self._restart_timer()

    def _make_room(self) -> None:
        """Drop the oldest idle connection of the network that has the most connections."""
        ((crowded, _),) = Counter(self.networks.values()).most_common(1)
        own = [other for other, network in self.networks.items() if network == crowded]
        next((other for other in own if other._waits_for_client()), own[0])._drop()

    def _drop(self) -> None:
        self._forget()
        self._socket.abort()

    def _forget(self) -> None:
        self._timer.cancel()
        self.networks.pop(self, None)
