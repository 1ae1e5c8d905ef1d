"""The connection to the nodes."""

import asyncio
import contextlib
import json
import logging
import random
import ssl
from collections.abc import AsyncIterator, Coroutine
from typing import Any, TypeVar

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.js.errors import APIError, NotFoundError

from sleepward.cluster.nodes.reachability import Reachability
from sleepward.settings import Settings, reveal
from storage.journal import JournalUnavailableError
from stream_scoring.errors import InputError

T = TypeVar("T")

ANSWER_SECONDS = 5.0
# Of a log entry, a snapshot or an answer. A node takes 1 MB in a message by default.
PART_BYTES = 512 * 1024
_CONNECT_SECONDS = 15

logger = logging.getLogger(__name__)
# nats-py's way of starting TLS makes asyncio log this whenever a connection ends.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received()" not in str(record.msg))


class ClusterError(JournalUnavailableError):
    """The cluster cannot do it now."""


class MissingError(ClusterError):
    """The stream, consumer or message does not exist."""


class _Client(Client):
    """Our only use of nats-py's private API, which is why its version is pinned."""

    async def _attempt_reconnect(self) -> None:
        # It would first wait 30 s for a node that has lost power to close TLS, with no option.
        if writer := getattr(self._transport, "_io_writer", None):
            writer.transport.abort()
        await super()._attempt_reconnect()


class Nodes:
    """A connection. Pass each use of it to `call`, which turns failures into ClusterErrors."""

    def __init__(self, client: Client, count: int) -> None:
        self.client, self.jetstream = client, client.jetstream(timeout=ANSWER_SECONDS)
        self.reachability = Reachability(client, count)
        self._loop = asyncio.get_running_loop()

    def wait(self, work: Coroutine[Any, Any, T]) -> T:
        """`call`, for a thread other than the event loop's."""
        return asyncio.run_coroutine_threadsafe(self.call(work), self._loop).result()

    async def call(self, request: Coroutine[Any, Any, T]) -> T:
        # The client would buffer the message, and send it long after we have given up.
        if not self.client.is_connected:
            request.close()
            raise ClusterError("no connection to any node")
        try:
            return await request
        except (nats.errors.Error, ConnectionError, TimeoutError) as error:
            if isinstance(error, NotFoundError):
                raise MissingError(error.description or "not found on the nodes") from None
            if isinstance(error, APIError) and error.description:
                raise ClusterError(f"the nodes answered: {error.description}") from None
            raise ClusterError(f"the nodes do not answer ({type(error).__name__})") from None

    async def publish(self, subject: str, body: bytes = b"", reply: str = "") -> None:
        await self.call(self.client.publish(subject, body, reply))

    async def try_publish(self, subject: str, body: bytes) -> None:
        with contextlib.suppress(ClusterError):
            await self.publish(subject, body)


class Inbox:
    """For requests that are answered by many messages, one request at a time."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._subscription: Subscription | None = None
        self._queue: asyncio.Queue[Msg] = asyncio.Queue()
        self._prefix, self._asked = "", 0

    async def ask(self, subject: str, body: bytes | dict[str, Any]) -> None:
        if self._subscription is None:
            self._prefix, self._queue = self._nodes.client.new_inbox(), asyncio.Queue()
            subscribing = self._nodes.client.subscribe(f"{self._prefix}.*", cb=self._queue.put)
            self._subscription = await self._nodes.call(subscribing)
        self._asked += 1
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        await self._nodes.publish(subject, data, f"{self._prefix}.{self._asked}")

    async def next(self, seconds: float = ANSWER_SECONDS) -> Msg:
        while True:
            if self._queue.empty():
                try:
                    async with asyncio.timeout(seconds):
                        message = await self._queue.get()
                except TimeoutError:
                    await self.close()  # so that a late answer is not taken for the next one
                    raise ClusterError("the nodes do not answer") from None
            else:
                message = self._queue.get_nowait()
            if not status_of(message) or message.subject == f"{self._prefix}.{self._asked}":
                return message

    async def close(self) -> None:
        subscription, self._subscription = self._subscription, None
        if subscription:
            with contextlib.suppress(nats.errors.Error):
                await subscription.unsubscribe()

    async def pull(self, stream: str, consumer: str, /, **options: object) -> None:
        # A raw call, since nats-py's `fetch` has no `max_bytes`, and silently replaces a lost pin.
        await self.ask(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}", options)

    async def read_stream(self, stream: str, subject: str, first: int) -> list[Msg]:
        """Some megabytes from sequence `first` on. Any replica may answer, and may be behind."""
        # A raw call, since nats-py's `get_msg` fetches only one message for each round trip.
        wanted = {"seq": first, "next_by_subj": subject, "batch": 500, "max_bytes": 4 * 2**20}
        await self.ask(f"$JS.API.DIRECT.GET.{stream}", wanted)
        messages = []
        while not (status := status_of(message := await self.next())):
            messages.append(message)
        if status not in ("204", "404"):
            raise ClusterError(f"{stream} cannot be read ({status})")
        return messages


def header(message: Msg, name: str) -> str:
    return (message.headers or {}).get(name, "")


def status_of(message: Msg) -> str:
    """Empty, unless the message is a status from the server."""
    return "" if message.reply else header(message, "Status")


def in_parts(data: bytes) -> list[bytes]:
    return [data[start : start + PART_BYTES] for start in range(0, len(data) or 1, PART_BYTES)]


@contextlib.asynccontextmanager
async def connect(
    settings: Settings, *, keep_trying: bool = False, user: str = "worker"
) -> AsyncIterator[Nodes]:
    """Gives up after 15 s, unless `keep_trying`. Once connected, it reconnects for ever."""
    client, tls, last_problem = _Client(), tls_context(settings), ""
    refused: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def note(error: Exception) -> None:
        nonlocal last_problem
        if refused.done() and not connecting.done():
            return  # the cause is known
        problem = str(error) or type(error).__name__
        if keep_trying and problem != last_problem:
            logger.warning("cluster: %s", problem)
        last_problem = problem
        is_final = isinstance(error, ssl.SSLCertVerificationError) or "Authorization" in problem
        if is_final and not refused.done():
            refused.set_result(None)

    urls = [f"{'tls' if tls else 'nats'}://{node}" for node in settings.cluster_nodes]
    connecting = asyncio.create_task(
        client.connect(
            random.sample(urls, len(urls)),
            dont_randomize=True,  # or it may go straight back to the node that it has just left
            user=user,
            password=reveal(settings.cluster_password),
            tls=tls,
            # Otherwise the client would follow a server that offers no TLS, password and all.
            tls_handshake_first=bool(tls),
            error_cb=note,
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            connect_timeout=5,
            ping_interval=2,
            max_outstanding_pings=3,
            pending_size=16 * 2**20,
        )
    )
    tasks: list[asyncio.Task[None]] = [connecting]
    try:
        await asyncio.wait(
            [connecting, refused],
            timeout=None if keep_trying else _CONNECT_SECONDS,
            return_when=asyncio.FIRST_COMPLETED,
        )
        if not connecting.done() or connecting.exception():
            raise InputError(
                f"cannot connect to the nodes ({last_problem});"
                " check cluster_nodes, cluster_password and cluster_ca_file"
            )
        nodes = Nodes(client, len(urls))
        tasks.append(asyncio.create_task(nodes.reachability.run()))
        with contextlib.suppress(TimeoutError):  # the first request then says what is wrong
            async with asyncio.timeout(_CONNECT_SECONDS):
                await nodes.reachability.has_reached_majority.wait()
        yield nodes
    finally:
        for task in tasks:
            task.cancel()
        with contextlib.suppress(Exception):
            await asyncio.wait_for(client.close(), ANSWER_SECONDS)


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    if not settings.cluster_nodes:
        raise InputError("set cluster_nodes; deploy/cluster/configure writes a worker's settings")
    is_local = all(node.is_loopback for node in settings.cluster_nodes)
    if not (is_local or settings.cluster_password):
        raise InputError("cluster_nodes are not on loopback, so set cluster_password")
    if is_local and not settings.cluster_ca_file:
        return None
    try:
        return ssl.create_default_context(cafile=settings.cluster_ca_file)
    except OSError as error:
        raise InputError(f"cluster_ca_file: {settings.cluster_ca_file}: {error.strerror}") from None
