"""Ownership of a partition: the pin on its consumer, and the messages that come with it."""

import asyncio
import contextlib
import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NoReturn

from nats.aio.msg import Msg

from ingest.messages.delivery import Delivery, Received
from ingest.service import Source
from sleepward.cluster import names
from sleepward.cluster.bus import Bus, ClusterError, Inbox, header, status_of
from sleepward.runtime.clock import steady

GROUP = "owner"
MAX_BATCH_MESSAGES = 2000
_BATCH_BYTES = 192 * 1024
_PULL_BYTES = 3 * 2**19  # more than the largest message that a node takes
_RENEW_SECONDS = 1.0
_PULL_NANOSECONDS = 10**9
_KNOCK = "knock"
_WRONG_PIN = "423"


class LostError(ClusterError):
    """The partition is, or may be, someone else's now."""


class Lease:
    def __init__(self, bus: Bus, partition: int) -> None:
        self._bus, self._inbox = bus, Inbox(bus)
        self._prefix = names.messages_prefix(partition)
        self._consumer = f"{names.MESSAGES}.{names.consumer(partition)}"
        self._pin, self._seconds, self._good_until = "", 0.0, 0.0

    def check(self) -> None:
        """Needs no answer from a node, so a worker that wakes from a pause knows at once."""
        if steady() >= self._good_until:
            raise LostError("the lease has run out")

    def confirm(self) -> None:
        """Asks the server, since a pin taken by force is noticed only at the next renewal."""
        self.check()
        if self._bus.wait(self._pinned()) != self._pin:
            raise LostError("the pin is gone")

    async def take(self, *, by_force: bool = False) -> bool:
        """Ask the server for the pin. Of those who ask at once, it chooses one."""
        if await self._pinned():
            if not by_force:
                return False
            await self._unpin()
        asked = steady()
        # A pin comes only with a message: free those that the last owner held, and add one.
        await self._rewind()
        await self._bus.request(self._prefix + _KNOCK)
        self._pin = ""
        try:
            messages = await self._pull(batch=1, expires=_PULL_NANOSECONDS)
        finally:
            await self._inbox.close()
        if messages:
            self._pin = header(messages[0], "Nats-Pin-Id")
            self._good_until = asked + self._seconds
        return bool(self._pin)

    async def keep(self) -> NoReturn:
        """Renews the pin, however long a batch takes, until it raises LostError."""
        inbox = Inbox(self._bus)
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
                    self._good_until = asked + self._seconds
                elif pinned is not None:
                    self._good_until = 0
                    raise LostError("the pin is gone")
                await asyncio.sleep(_RENEW_SECONDS)
        finally:
            await inbox.close()

    async def consume(self, is_done: Callable[[], bool]) -> Source:
        """The partition's messages, in order. Ends only between batches."""
        while not is_done():
            try:
                async for batch in self._consume_from_start(is_done):
                    yield batch
            except LostError:
                raise
            except ClusterError:
                await asyncio.sleep(_RENEW_SECONDS / 2)
            finally:
                await self._inbox.close()

    async def release(self) -> None:
        """Spares the next owner the wait for the pin to lapse."""
        self._good_until = 0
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
                    if (topic := message.subject[start:]) != _KNOCK
                ]:
                    yield Received(deliveries, partial(self._acknowledge, batch))
                else:
                    await self._acknowledge(batch)

    async def _acknowledge(self, batch: list[Msg]) -> None:
        with contextlib.suppress(ClusterError):  # they come again, and are counted as duplicates
            for message in batch:
                await self._bus.publish(message.reply)

    async def _pull(self, batch: int, **options: object) -> list[Msg]:
        await self._ask(self._inbox, batch=batch, **options)
        messages: list[Msg] = []
        while len(messages) < batch:
            message = await self._inbox.next()
            if (status := status_of(message)) == _WRONG_PIN and self._pin:
                raise LostError("the pin is gone")
            if status == "503":
                raise ClusterError("the partition's consumer has no leader")
            if status:
                break
            messages.append(message)
        return messages

    async def _ask(self, inbox: Inbox, **options: object) -> None:
        body = json.dumps({"group": GROUP, "id": self._pin, **options}).encode()
        await inbox.ask(f"$JS.API.CONSUMER.MSG.NEXT.{self._consumer}", body)

    async def _pinned(self) -> str:
        info = await self._bus.api(f"CONSUMER.INFO.{self._consumer}")
        self._seconds = info["config"]["priority_timeout"] / 1e9
        groups = info.get("priority_groups") or [{}]
        return str(groups[0].get("pinned_client_id", ""))

    async def _rewind(self) -> None:
        """Have all that is not acknowledged delivered afresh, oldest first."""
        await self._bus.api(f"CONSUMER.RESET.{self._consumer}")

    async def _unpin(self) -> None:
        await self._bus.api(f"CONSUMER.UNPIN.{self._consumer}", group=GROUP)


def _batches(messages: list[Msg]) -> Iterator[list[Msg]]:
    first = size = 0
    for end, message in enumerate(messages, 1):
        size += len(message.data)
        if size >= _BATCH_BYTES or end == len(messages):
            yield messages[first:end]
            first, size = end, 0
