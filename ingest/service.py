"""The ingest service: the one loop that every message passes through."""

import asyncio
from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing
from typing import Protocol

from ingest.admission import AdmissionControl, Batch
from ingest.messages.delivery import Received, Rejection
from ingest.messages.validation import validate

Source = AsyncGenerator[Received, None]


class Processor(Protocol):
    def wall_time(self) -> float: ...

    async def queued_bytes(self, topics: Collection[str]) -> dict[str, int]:
        """The size of each topic's queue of deferred messages. Waits while the queues are full."""

    async def process(self, batch: Batch) -> list[Rejection]:
        """Returns only once the whole batch is durably committed, with its dead letters."""


async def ingest(source: Source, admission: AdmissionControl, processor: Processor) -> None:
    """Receive, validate, admit, process, acknowledge. Runs until the source ends."""
    async with aclosing(source):
        async for deliveries, acknowledge, refused in source:
            queued = await processor.queued_bytes({each.topic for each in deliveries})
            valid, invalid = await asyncio.to_thread(validate, deliveries, processor.wall_time())
            batch = admission.admit(valid, [*refused, *invalid], queued)
            rejected = await processor.process(batch)
            await acknowledge(rejected)
