"""Ownership of a partition. JetStream pins its consumer to one client, which gets the messages."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NoReturn

from nats.aio.msg import Msg

from ingest.messages.delivery import Delivery, Received
from ingest.service import Source
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError, Inbox, Nodes, header, status_of
from sleepward.runtime.clock import steady

GROUP = "owner"
MAX_BATCH_MESSAGES = 2000
_BATCH_BYTES = 192 * 1024
_PULL_BYTES = 3 * 2**19  # more than the largest message that a node takes
_RENEW_SECONDS = 1.0
_PULL_NANOSECONDS = 10**9
_PIN_REQUEST = "knock"  # the subject of an empty message, sent only to be given the pin
_WRONG_PIN = "423"


class LeaseLostError(ClusterError):
    """The partition is, or may be, someone else's now."""


class Lease:
    def __init__(self, nodes: Nodes, partition: int) -> None:
        self._nodes, self._jetstream, self._inbox = nodes, nodes.jetstream, Inbox(nodes)
        self._prefix = names.messages_prefix(partition)
        self._consumer = names.MESSAGES, names.consumer(partition)
        self._pin, self._seconds, self._valid_until = "", 0.0, 0.0

    def check(self) -> None:
        """Needs no answer from a node, so a worker that wakes from a pause knows at once."""
        if steady() >= self._valid_until:
            raise LeaseLostError("the lease has run out")

    def confirm(self) -> None:
        """Asks the server, since a pin taken by force is noticed only at the next renewal."""
        self.check()
        if self._nodes.wait(self._pinned()) != self._pin:
            raise LeaseLostError("the pin is gone")

    async def take(self, *, by_force: bool = False) -> bool:
        """Ask the server for the pin. Of those who ask at once, it chooses one."""
        if await self._pinned():
            if not by_force:
                return False
            await self._unpin()
        asked = steady()
        # A pin comes only with a message: free those that the last owner held, and add one.
        await self._rewind()
        await self._nodes.call(self._jetstream.publish(self._prefix + _PIN_REQUEST))
        self._pin = ""
        try:
            messages = await self._pull(batch=1, expires=_PULL_NANOSECONDS)
        finally:
            await self._inbox.close()
        if messages:
            self._pin = header(messages[0], "Nats-Pin-Id")
            self._valid_until = asked + self._seconds
        return bool(self._pin)

    async def keep(self) -> NoReturn:
        """Renews the pin, however long a batch takes, until it raises LeaseLostError."""
        inbox = Inbox(self._nodes)
        try:
            while True:
                asked, pinned = steady(), None
                with contextlib.suppress(ClusterError):
                    # No message fits in one byte, so this pull does nothing but renew.
                    await self._ask(inbox, batch=1, max_bytes=1, no_wait=True)
                    # A pin that has lapsed is not reported to a pull while no message waits.
                    pinned = await self._pinned()
                await inbox.close()
                self.check()  # once it has run out, it stays so
                if pinned == self._pin:
                    self._valid_until = asked + self._seconds
                elif pinned is not None:
                    self._valid_until = 0
                    raise LeaseLostError("the pin is gone")
                await asyncio.sleep(_RENEW_SECONDS)
        finally:
            await inbox.close()

    async def consume(self, is_done: Callable[[], bool]) -> Source:
        """The partition's messages, in order. Ends only between batches."""
        while not is_done():
            try:
                async for batch in self._consume_from_start(is_done):
                    yield batch
            except LeaseLostError:
                raise
            except ClusterError:
                await asyncio.sleep(_RENEW_SECONDS / 2)
            finally:
                await self._inbox.close()

    async def release(self) -> None:
        """Spares the next owner the wait for the pin to lapse."""
        self._valid_until = 0
        with contextlib.suppress(ClusterError):
            if self._pin and await self._pinned() == self._pin:
                await self._unpin()

    async def _consume_from_start(self, is_done: Callable[[], bool]) -> Source:
        """Also ends if a delivery goes astray, which would come back behind newer ones."""
        await self._rewind()
        delivered, start = 0, len(self._prefix)
        while not is_done():
            messages = await self._pull(MAX_BATCH_MESSAGES, no_wait=True, max_bytes=_PULL_BYTES)
            messages = messages or await self._pull(1, expires=_PULL_NANOSECONDS)
            delivered, now = delivered + len(messages), time.monotonic()
            if messages and messages[-1].metadata.sequence.consumer != delivered:
                return
            for batch in _batches(messages):
                if deliveries := [
                    Delivery(f"sleepward/{topic.replace('.', '/')}", message.data, now)
                    for message in batch
                    if (topic := message.subject[start:]) != _PIN_REQUEST
                ]:
                    yield Received(deliveries, partial(self._acknowledge, batch))
                else:
                    await self._acknowledge(batch)

    async def _acknowledge(self, batch: list[Msg], _rejected: object = ()) -> None:
        with contextlib.suppress(ClusterError):  # they come again, and are counted as duplicates
            for message in batch:
                await self._nodes.publish(message.reply)

    async def _pull(self, batch: int, **options: object) -> list[Msg]:
        await self._ask(self._inbox, batch=batch, **options)
        messages: list[Msg] = []
        while len(messages) < batch:
            message = await self._inbox.next()
            if (status := status_of(message)) == _WRONG_PIN and self._pin:
                raise LeaseLostError("the pin is gone")
            if status == "503":
                raise ClusterError("the partition's consumer has no leader")
            if status:
                break
            messages.append(message)
        return messages

    async def _ask(self, inbox: Inbox, **options: object) -> None:
        await inbox.pull(*self._consumer, group=GROUP, id=self._pin, **options)

    async def _pinned(self) -> str:
        info = await self._nodes.call(self._jetstream.consumer_info(*self._consumer))
        self._seconds = info.config.priority_timeout or 0
        return (info.priority_groups and info.priority_groups[0].pinned_client_id) or ""

    async def _rewind(self) -> None:
        """Have all that is not acknowledged delivered afresh, oldest first."""
        await self._nodes.call(self._jetstream.reset_consumer(*self._consumer))

    async def _unpin(self) -> None:
        await self._nodes.call(self._jetstream.unpin_consumer(*self._consumer, GROUP))


def _batches(messages: list[Msg]) -> Iterator[list[Msg]]:
    first = size = 0
    for end, message in enumerate(messages, 1):
        size += len(message.data)
        if size >= _BATCH_BYTES or end == len(messages):
            yield messages[first:end]
            first, size = end, 0
