"""Requests and subscriptions on the embedded broker's own NATS port.

nats-py does this too, but importing it would add half a second to every start.
"""

import asyncio
import itertools
import json
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

Listener = Callable[[bytes, str], None]  # a message's payload, and where to reply

_ANSWER_SECONDS = 60


class BrokerError(Exception):
    """The broker is gone, does not answer, or says that it cannot do its work."""


class Link:
    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._listeners: list[Listener] = []
        self._answers: dict[str, asyncio.Future[bytes]] = {}
        # The $ keeps our answers from an MQTT client that subscribes to #.
        self._inbox, self._numbers = f"$INBOX.{secrets.token_hex(8)}", itertools.count()
        self._is_lost = False
        self._unsent: list[bytes] = []
        self._send(f"SUB {self._inbox}.* inbox\r\n".encode())

    def subscribe(self, subject: str, listener: Listener) -> None:
        self._send(f"SUB {subject} {len(self._listeners)}\r\n".encode())
        self._listeners.append(listener)

    def publish(self, subject: str, payload: bytes, reply: str = "") -> None:
        self._send(f"PUB {subject} {reply} {len(payload)}\r\n".encode() + payload + b"\r\n")

    async def request(self, subject: str, body: object = None) -> dict[str, Any]:
        """The JSON answer, which holds `error` if the request was refused."""
        if self._is_lost:
            raise BrokerError("it closed the connection")
        reply = f"{self._inbox}.{next(self._numbers)}"
        answer = self._answers[reply] = asyncio.get_running_loop().create_future()
        try:
            self.publish(subject, b"" if body is None else json.dumps(body).encode(), reply)
            await asyncio.wait([answer], timeout=_ANSWER_SECONDS)
        finally:
            del self._answers[reply]
        if not answer.done():
            raise BrokerError(f"it gave no answer in {_ANSWER_SECONDS} s")
        if self._is_lost:
            raise BrokerError("it closed the connection")
        return dict(json.loads(answer.result() or b'{"error": {"description": "no responder"}}'))

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        try:
            while line := await reader.readline():
                kind, *words = line.decode().split()
                if kind == "PING":
                    self._send(b"PONG\r\n")
                elif kind in ("MSG", "HMSG"):
                    body = await reader.readexactly(int(words.pop()) + 2)
                    headers = int(words.pop()) if kind == "HMSG" else 0
                    self._hand_over(body[headers:-2], *words)
        except (OSError, asyncio.IncompleteReadError):
            pass
        finally:
            self._is_lost = True
            for subject in self._answers:
                self._hand_over(b"", subject, "inbox")

    def _hand_over(self, payload: bytes, subject: str, listener: str, reply: str = "") -> None:
        if listener != "inbox":
            self._listeners[int(listener)](payload, reply)
        elif (answer := self._answers.get(subject)) and not answer.done():
            answer.set_result(payload)

    def _send(self, data: bytes) -> None:
        """All that one turn of the event loop sends goes in one write."""
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent.append(data)

    def _flush(self) -> None:
        if not self._writer.is_closing():
            self._writer.write(b"".join(self._unsent))
        self._unsent.clear()


@asynccontextmanager
async def open_link(port: int, username: str | None, password: str | None) -> AsyncIterator[Link]:
    try:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
    except OSError as error:
        raise BrokerError(f"it took no connection: {error.strerror}") from None
    hello = {"verbose": False, "headers": True, "no_responders": True}
    writer.write(f"CONNECT {json.dumps(hello | {'user': username, 'pass': password})}\r\n".encode())
    link = Link(writer)
    listening = asyncio.create_task(link._listen(reader))
    try:
        yield link
    finally:
        listening.cancel()
        writer.transport.abort()
