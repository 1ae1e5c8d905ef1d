"""Carries an HTTP request, whose caller is known already, to a partition's owner and back."""

import asyncio
import contextlib
import json
import logging
import sqlite3
from collections.abc import AsyncIterator, Callable
from functools import cache
from typing import Any, NamedTuple

import msgpack
import nats.errors
from nats.aio.msg import Msg
from starlette.types import ASGIApp, Message

from sleepward.cluster import names
from sleepward.cluster.bus import Bus, ClusterError, Inbox, in_parts, status_of
from sleepward.cluster.journals import OwnedJournal
from sleepward.web.caller import CALLER, Caller

logger = logging.getLogger(__name__)

_WORK_SECONDS = 120


class Question(NamedTuple):
    method: str
    path: str
    query: str
    headers: dict[str, str]
    body: bytes
    caller: dict[str, Any]


class Answer(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


async def ask(bus: Bus, partition: int, question: Question) -> Answer:
    """Raises ClusterError if there is no answer; a change may then have been made or not."""
    inbox = Inbox(bus)
    try:
        await inbox.ask(names.requests(partition), msgpack.packb(question))
        # The owner first says that it is there, so that only real work is waited long for.
        if status_of(await inbox.next()):
            raise ClusterError("no worker has the partition")
        status, headers, size = msgpack.unpackb((await inbox.next(_WORK_SECONDS)).data)
        body = bytearray()
        while len(body) < size:
            body += (await inbox.next()).data
        return Answer(status, headers, bytes(body))
    finally:
        await inbox.close()


@contextlib.asynccontextmanager
async def answering(
    bus: Bus, partition: int, journal: OwnedJournal, make_app: Callable[[], ASGIApp]
) -> AsyncIterator[None]:
    app, tasks = cache(make_app), set[asyncio.Task[None]]()

    async def answer(message: Msg) -> None:
        # One that has a successor says nothing, since the successor hears the question too.
        with contextlib.suppress(sqlite3.Error):
            await asyncio.to_thread(journal.confirm)
            await bus.publish(message.reply)
            question = Question(*msgpack.unpackb(message.data))
            status, headers, body = await call(await asyncio.to_thread(app), question)
            await bus.publish(message.reply, msgpack.packb((status, headers, len(body))))
            for part in in_parts(body):
                await bus.publish(message.reply, part)

    async def begin(message: Msg) -> None:
        tasks.add(task := asyncio.create_task(answer(message)))
        task.add_done_callback(tasks.discard)

    subscription = await bus.client.subscribe(names.requests(partition), cb=begin)
    try:
        yield
    finally:
        with contextlib.suppress(nats.errors.Error):
            await subscription.unsubscribe()


async def call(app: ASGIApp, question: Question) -> Answer:
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "scheme": "http",
        "method": question.method,
        "path": question.path,
        "query_string": question.query.encode(),
        "headers": [(k.encode(), v.encode("latin-1")) for k, v in question.headers.items()],
        CALLER: Caller.from_json(question.caller),
    }
    sent: list[Message] = []

    async def receive() -> Message:
        return {"type": "http.request", "body": question.body}

    async def send(message: Message) -> None:
        sent.append(message)

    try:
        await app(scope, receive, send)
    except Exception as error:
        logger.error("a request failed with %s", type(error).__name__)  # its text may quote data
        return Answer(500, {}, b"Internal Server Error")
    headers = {name.decode(): value.decode("latin-1") for name, value in sent[0]["headers"]}
    return Answer(sent[0]["status"], headers, b"".join(part.get("body", b"") for part in sent[1:]))
