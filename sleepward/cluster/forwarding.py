"""Carries an HTTP request, whose caller is known already, to a partition's owner and back."""

import asyncio
import contextlib
import json
import logging
from collections.abc import AsyncIterator, Callable
from functools import cache
from typing import Any, NamedTuple

import msgpack
import nats.errors
from nats.aio.msg import Msg
from starlette.types import ASGIApp, Message

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError, Inbox, Nodes, in_parts, status_of
from sleepward.cluster.replication.journals import OwnedJournal
from sleepward.web.caller import CALLER, Caller
from storage.journal import JOURNAL_ERRORS

logger = logging.getLogger(__name__)

_WORK_SECONDS = 120


class HttpRequest(NamedTuple):
    method: str
    path: str
    query: str
    headers: dict[str, str]
    body: bytes
    caller: dict[str, Any]


class HttpResponse(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


async def ask(nodes: Nodes, partition: int, forwarded: HttpRequest) -> HttpResponse:
    """Raises ClusterError if there is no answer; a change may then have been made or not."""
    inbox = Inbox(nodes)
    try:
        await inbox.ask(names.requests(partition), msgpack.packb(forwarded))
        # The owner acknowledges at once, so the long timeout applies only to a live owner.
        if status_of(await inbox.next()):
            raise ClusterError("no worker has the partition")
        status, headers, size = msgpack.unpackb((await inbox.next(_WORK_SECONDS)).data)
        body = bytearray()
        while len(body) < size:
            body += (await inbox.next()).data
        return HttpResponse(status, headers, bytes(body))
    finally:
        await inbox.close()


@contextlib.asynccontextmanager
async def answering(
    nodes: Nodes, partition: int, journal: OwnedJournal, make_app: Callable[[], ASGIApp]
) -> AsyncIterator[None]:
    app, tasks = cache(make_app), set[asyncio.Task[None]]()

    async def answer(message: Msg) -> None:
        # A fenced owner must not answer, since its successor receives the request too.
        with contextlib.suppress(*JOURNAL_ERRORS):
            await asyncio.to_thread(journal.confirm)
            await nodes.publish(message.reply)
            forwarded = HttpRequest(*msgpack.unpackb(message.data))
            status, headers, body = await call(await asyncio.to_thread(app), forwarded)
            await nodes.publish(message.reply, msgpack.packb((status, headers, len(body))))
            for part in in_parts(body):
                await nodes.publish(message.reply, part)

    async def begin(message: Msg) -> None:
        tasks.add(task := asyncio.create_task(answer(message)))
        task.add_done_callback(tasks.discard)

    subscription = await nodes.client.subscribe(names.requests(partition), cb=begin)
    try:
        yield
    finally:
        with contextlib.suppress(nats.errors.Error):
            await subscription.unsubscribe()


async def call(app: ASGIApp, forwarded: HttpRequest) -> HttpResponse:
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "scheme": "http",
        "method": forwarded.method,
        "path": forwarded.path,
        "query_string": forwarded.query.encode(),
        "headers": [(k.encode(), v.encode("latin-1")) for k, v in forwarded.headers.items()],
        CALLER: Caller.from_json(forwarded.caller),
    }
    sent: list[Message] = []

    async def receive() -> Message:
        return {"type": "http.request", "body": forwarded.body}

    async def send(message: Message) -> None:
        sent.append(message)

    try:
        await app(scope, receive, send)
    except Exception as error:
        logger.error("a request failed with %s", type(error).__name__)  # its text may quote data
        return HttpResponse(500, {}, b"Internal Server Error")
    headers = {name.decode(): value.decode("latin-1") for name, value in sent[0]["headers"]}
    body = b"".join(part.get("body", b"") for part in sent[1:])
    return HttpResponse(sent[0]["status"], headers, body)
