"""The consumer's child process: reads one connection on another core while a batch is scored.

It gets a `Subscription` on standard input. On standard output it gives lists of messages and
`Event`s, and last the `MqttError` that ended it. An empty list says that it is subscribed and
alive. Each byte on standard input acknowledges the last messages and asks for more. It ends when
standard input closes.
"""

import asyncio
import math
import os
import pickle
import sys
import time
from contextlib import AsyncExitStack
from typing import NamedTuple

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import Connection, connect
from ingest.mqtt.errors import MqttError, UnreadableError
from ingest.mqtt.events import Connected, Downgraded, Dropped
from ingest.mqtt.gaps import Gaps
from ingest.mqtt.transport import Incoming

# The rest of a longer payload is dropped. What is left is still too large, and is rejected.
_MAX_FORWARDED_BYTES = 9 * 2**20
_TIMEOUT_SECONDS = 30
# A commit has a fixed cost in time and in disk writes, so fewer messages than this wait for more.
_SMALL_BATCH_MESSAGES = 1000
_LARGE_BATCH_MESSAGES = 10_000  # half the embedded broker's window
_POLL_SECONDS, _REFILL_SECONDS = 0.005, 0.1
_IDLE_SECONDS = 2
LENGTH_BYTES = 4


class Subscription(NamedTuple):
    broker: BrokerAddress
    client_id: str
    topics: tuple[str, ...]
    qos: int
    downgrade_seconds: float
    batch_seconds: float


class _Batch(NamedTuple):
    size: int
    sent_at: float
    done_at: float


def main() -> None:
    asyncio.run(_run(pickle.load(sys.stdin.buffer)))


async def _run(subscription: Subscription) -> None:
    acknowledged = asyncio.Queue[bool]()
    forwarding = asyncio.create_task(_forward_for_ever(subscription, acknowledged))
    loop = asyncio.get_running_loop()

    def read_parent() -> None:
        if os.read(sys.stdin.fileno(), 1):
            acknowledged.put_nowait(True)
        else:
            loop.remove_reader(sys.stdin)
            forwarding.cancel()

    loop.add_reader(sys.stdin, read_parent)
    try:
        await forwarding
    except MqttError as error:
        _send(error)
    except asyncio.CancelledError:
        os._exit(0)  # at once: a thread may still be trying to connect


async def _forward_for_ever(subscription: Subscription, acknowledged: asyncio.Queue[bool]) -> None:
    downgraded = subscription._replace(broker=subscription.broker.without_mqtt5())
    while True:
        try:
            await _forward(subscription, acknowledged, math.inf)
        except UnreadableError:
            if subscription == downgraded:
                raise
        _send(Downgraded(is_active=True))
        await _forward(downgraded, acknowledged, time.monotonic() + subscription.downgrade_seconds)
        _send(Downgraded(is_active=False))


async def _forward(
    subscription: Subscription, acknowledged: asyncio.Queue[bool], until: float
) -> None:
    async with AsyncExitStack() as stack:
        connection = await _connect(stack, subscription)
        await connection.subscribe(subscription.topics, subscription.qos)
        _send([])
        gaps, committed, last = Gaps(), list[Incoming](), _Batch(0, -math.inf, -math.inf)
        while True:
            messages = await _gather(connection, last, subscription.batch_seconds)
            sent_at = time.monotonic()
            _send([(m.topic, _payload_of(m, subscription.qos), m.timestamp) for m in messages])
            connection.acknowledge(committed)
            committed = messages
            if connection.is_mqtt5:
                gaps.note(messages)
            if messages:
                await acknowledged.get()
                last = _Batch(len(messages), sent_at, time.monotonic())
            if _has_enough(connection):
                continue  # the parent can work on them while these are acknowledged
            connection.acknowledge(committed)
            committed = []
            if time.monotonic() >= until:
                return
            reconnect, lost = gaps.review(is_idle=not messages)
            if lost:
                _send(Dropped(lost))
            if reconnect:
                await connection.settle()
                # The old one closes last, since Mosquitto queues less for a client that is away.
                async with stack.pop_all():
                    connection = await _connect(stack, subscription)
                if not connection.has_resumed:
                    await connection.subscribe(subscription.topics, subscription.qos)
                    gaps = Gaps()


async def _connect(stack: AsyncExitStack, subscription: Subscription) -> Connection:
    connecting = connect(subscription.broker, subscription.client_id, _TIMEOUT_SECONDS)
    connection = await stack.enter_async_context(connecting)
    _send(Connected(connection.has_resumed))
    return connection


async def _gather(connection: Connection, last: _Batch, batch_seconds: float) -> list[Incoming]:
    """The next batch, which is empty if the connection is idle."""
    try:
        async with asyncio.timeout(_IDLE_SECONDS):
            await connection.wait_until(lambda: connection.waiting, forever=True)
    except TimeoutError:
        if not connection.waiting:
            return []
    while not _has_enough(connection) and time.monotonic() < last.sent_at + batch_seconds:
        await asyncio.sleep(_POLL_SECONDS)
        if connection.waiting == last.size and time.monotonic() < last.done_at + _REFILL_SECONDS:
            break  # the broker has refilled a small window, and sends no more until we answer
    return await connection.receive(_batch_limit(connection, last))


def _batch_limit(connection: Connection, last: _Batch) -> int | None:
    """Two batches share the broker's window: one is scored while the other's place is refilled.

    Each subject in a batch has a fixed cost, so a large and a small batch are cheaper than two
    halves. The small one lasts about as long as the refill.
    """
    is_limited = last.size >= _LARGE_BATCH_MESSAGES and not connection.is_full
    return last.size // 4 if is_limited else None


def _has_enough(connection: Connection) -> bool:
    return connection.is_full or connection.waiting >= _SMALL_BATCH_MESSAGES


def _payload_of(message: Incoming, qos: int) -> bytes:
    """Whoever subscribes at QoS 0 may date a message by its arrival, so gets no retained one."""
    return b"" if message.retain and not qos else message.payload[:_MAX_FORWARDED_BYTES]


def _send(value: object) -> None:
    data = pickle.dumps(value)
    try:
        sys.stdout.buffer.write(len(data).to_bytes(LENGTH_BYTES) + data)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        os._exit(0)  # the parent has gone
