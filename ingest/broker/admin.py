"""The service's connection to the embedded broker's NATS port, over which it manages the broker."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

import nats.errors
from nats.aio.client import Client
from nats.js.errors import APIError, NotFoundError

from ingest.broker.errors import BrokerError

T = TypeVar("T")

_ANSWER_SECONDS = 60


class AdminConnection:
    """It never reconnects, since a broker that closes it is restarted."""

    def __init__(self) -> None:
        self.client = Client()
        self.jetstream = self.client.jsm(timeout=2 * _ANSWER_SECONDS)
        self._closed: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    async def on_close(self) -> None:
        self._closed.set_result(None)

    async def call(self, request: Awaitable[T]) -> T | None:
        """None if the stream or consumer does not exist. Any other failure is a BrokerError."""
        answer = asyncio.ensure_future(request)
        try:
            # nats-py would wait out its timeout even after the connection has closed.
            await asyncio.wait(
                [answer, self._closed], timeout=_ANSWER_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            if answer.done():
                return answer.result()
        except NotFoundError:
            return None
        except APIError as error:
            raise BrokerError(f"its queue failed: {error.description or 'no responder'}") from None
        except (nats.errors.Error, OSError) as error:
            if not self.client.is_closed:
                raise BrokerError(f"it did not answer: {error}") from None
        finally:
            answer.cancel()
        if self.client.is_closed:
            raise BrokerError("it closed the connection")
        raise BrokerError(f"it gave no answer in {_ANSWER_SECONDS} s")

    async def publish(self, subject: str, payload: bytes) -> None:
        with contextlib.suppress(nats.errors.Error):  # the next `call` reports a closed connection
            await self.client.publish(subject, payload)

    async def disconnect(self, is_meant: Callable[[dict[str, Any]], bool], user: str = "") -> None:
        """Disconnects the clients that match. Needs a login to the system account."""
        found = await self._ask_server("PING.CONNZ", user=user, auth=True, limit=2**20)
        if "error" in found:
            raise BrokerError(f"it did not list its clients: {found['error']['description']}")
        for client in filter(is_meant, found["data"]["connections"]):
            # This fails only for a client that has left already.
            await self._ask_server(f"{found['server']['id']}.KICK", cid=client["cid"])

    async def _ask_server(self, what: str, **query: object) -> Any:
        subject, body = f"$SYS.REQ.SERVER.{what}", json.dumps(query).encode()
        reply = await self.call(self.client.request(subject, body, 2 * _ANSWER_SECONDS))
        return reply and json.loads(reply.data)


@contextlib.asynccontextmanager
async def connect(
    port: int, user: str | None, password: str | None
) -> AsyncIterator[AdminConnection]:
    admin = AdminConnection()
    try:
        await admin.call(
            admin.client.connect(
                f"nats://127.0.0.1:{port}",
                user=user,
                password=password,
                allow_reconnect=False,
                connect_timeout=_ANSWER_SECONDS,
                # The $ hides the replies from an MQTT client that subscribes to #.
                inbox_prefix="$INBOX",
                closed_cb=admin.on_close,
                error_cb=_ignore,
            )
        )
        yield admin
    finally:
        with contextlib.suppress(Exception):
            async with asyncio.timeout(1):
                await admin.client.close()


async def _ignore(_error: Exception) -> None:
    """In place of nats-py's traceback: the next call fails, and is reported."""
