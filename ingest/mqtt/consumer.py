"""The MQTT source: batches of messages from a persistent session, reconnecting for ever.

A child process (receiver.py) holds the socket, so that the next batch is read on another core while
this one is scored. It passes on each message's topic and payload, unparsed.
"""

import asyncio
import contextlib
import os
import pickle
import random
import sys
from asyncio.subprocess import PIPE
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from typing import cast

from ingest.messages.delivery import Delivery, Received
from ingest.messages.fields import SUBSCRIPTIONS
from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.errors import MqttError
from ingest.mqtt.events import Downgraded, Event
from ingest.mqtt.receiver import LENGTH_BYTES, Subscription

_COMMAND = (sys.executable, "-P", "-c", "from ingest.mqtt.receiver import main; main()")
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.2, 10.0
_EXIT_SECONDS = 2
DOWNGRADE_SECONDS = 600
_SILENT_SECONDS = 120  # longer than the child takes to connect, or between its heartbeats


async def consume(
    broker: BrokerAddress,
    client_id: str,
    on_connection: Callable[[str | None], None],
    *,
    topics: tuple[str, ...] = SUBSCRIPTIONS,
    qos: int = 1,
    on_event: Callable[[Event], None] = lambda _: None,
    batch_seconds: float = 0,
) -> AsyncGenerator[Received, None]:
    """`on_connection` hears None once subscribed, and the cause whenever a connection fails.

    Acknowledge each batch before asking for the next. What is not acknowledged comes again.
    Small batches come at most every `batch_seconds`.
    """
    subscription = Subscription(broker, client_id, topics, qos, DOWNGRADE_SECONDS, batch_seconds)
    retry_seconds = _FIRST_RETRY_SECONDS
    while True:
        try:
            # Each connection has its own receiver, so nothing is acknowledged on a later one.
            async with _receiver(subscription, on_event) as receiver:
                await receiver.next_batch()  # the first is empty, and comes once it is subscribed
                retry_seconds = _FIRST_RETRY_SECONDS
                on_connection(None)
                while True:
                    if deliveries := await receiver.next_batch():
                        yield Received(deliveries, receiver.acknowledge)
        except (MqttError, OSError) as error:
            on_event(Downgraded(is_active=False))
            on_connection(f"no connection to {broker}: {error}")
        await asyncio.sleep(retry_seconds * random.uniform(0.5, 1))
        retry_seconds = min(retry_seconds * 2, _LAST_RETRY_SECONDS)


class _Receiver:
    """Our end of the pipes to the child process."""

    def __init__(
        self,
        stdin: asyncio.StreamWriter,
        stdout: asyncio.StreamReader,
        on_event: Callable[[Event], None],
    ) -> None:
        self._stdin, self._stdout, self._on_event = stdin, stdout, on_event

    async def next_batch(self) -> list[Delivery]:
        """An empty one is the child's heartbeat."""
        while not isinstance(value := await self._next_value(), list):
            self._on_event(value)
        return list(map(Delivery._make, value))

    async def _next_value(self) -> Event | list[tuple[str, bytes, float]]:
        try:
            async with asyncio.timeout(_SILENT_SECONDS):
                length = int.from_bytes(await self._stdout.readexactly(LENGTH_BYTES))
                value = pickle.loads(await self._stdout.readexactly(length))
        except asyncio.IncompleteReadError:
            raise MqttError("the receiving process ended") from None
        except TimeoutError:
            raise MqttError("the receiving process does not answer") from None
        if isinstance(value, MqttError):
            raise value
        return cast("Event | list[tuple[str, bytes, float]]", value)

    async def acknowledge(self, _rejected: object) -> None:
        """Has the child send the last batch's PUBACKs."""
        self._stdin.write(b"\n")


@contextlib.asynccontextmanager
async def _receiver(
    subscription: Subscription, on_event: Callable[[Event], None]
) -> AsyncIterator[_Receiver]:
    process = await asyncio.create_subprocess_exec(
        *_COMMAND,
        stdin=PIPE,
        stdout=PIPE,
        limit=2**23,  # a whole batch, so that the child never waits to hand one over
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl-C is for the service, which then stops this in order
    )
    assert process.stdin
    assert process.stdout
    try:
        process.stdin.write(pickle.dumps(subscription))
        yield _Receiver(process.stdin, process.stdout, on_event)
    finally:
        process.stdin.close()
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(process.communicate(), _EXIT_SECONDS)
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
