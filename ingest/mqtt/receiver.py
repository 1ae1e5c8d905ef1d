"""The consumer's child process: reads one connection on another core while a batch is scored.

It gets a `Subscription` on standard input. On standard output it gives lists of messages, and last
the `MqttError` that ended it. An empty list says that it is subscribed and alive. Each byte on
standard input acknowledges the last messages and asks for more. It ends when standard input closes.
"""

import asyncio
import os
import pickle
import sys
import time
from typing import NamedTuple

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import Connection, Incoming, MqttError, connect

# The rest of a longer payload is dropped. What is left is still too large, and is rejected.
_MAX_FORWARDED_BYTES = 9 * 2**20
_TIMEOUT_SECONDS = 30
# A commit has a fixed cost, so under load it pays to let a few more messages gather.
_SMALL_BATCH_MESSAGES, _LONGEST_LINGER_SECONDS = 1000, 0.05
_HEARTBEAT_SECONDS = 10
LENGTH_BYTES = 4


class Subscription(NamedTuple):
    broker: BrokerAddress
    client_id: str
    topics: tuple[str, ...]
    qos: int
    mqtt5: bool


def main() -> None:
    asyncio.run(_run(pickle.load(sys.stdin.buffer)))


async def _run(subscription: Subscription) -> None:
    acknowledged = asyncio.Queue[bool]()
    forwarding = asyncio.create_task(_forward(subscription, acknowledged))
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


async def _forward(subscription: Subscription, acknowledged: asyncio.Queue[bool]) -> None:
    broker, client_id, topics, qos, mqtt5 = subscription
    async with connect(broker, client_id, _TIMEOUT_SECONDS, mqtt5=mqtt5) as connection:
        await connection.subscribe(topics, qos)
        _send([])
        linger = 0.0
        while True:
            await _gather(connection, linger)
            messages, began = await connection.receive(), time.monotonic()
            _send([(m.topic, _payload_of(m, qos), m.timestamp) for m in messages])
            await acknowledged.get()
            connection.acknowledge(messages)
            linger = min(time.monotonic() - began, _LONGEST_LINGER_SECONDS)


async def _gather(connection: Connection, linger: float) -> None:
    while not connection.waiting:
        try:
            async with asyncio.timeout(_HEARTBEAT_SECONDS):
                await connection.wait_until(lambda: connection.waiting, forever=True)
        except TimeoutError:
            _send([])
    if connection.waiting < _SMALL_BATCH_MESSAGES:
        await asyncio.sleep(linger)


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
