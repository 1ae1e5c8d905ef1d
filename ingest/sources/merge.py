"""Joins sources into one, so that they share one ingest loop and its admission control."""

import asyncio
from collections.abc import Sequence
from functools import partial

from ingest.messages.delivery import Received, Rejection
from ingest.service import Source

_CANCEL_AGAIN_SECONDS = 3.0  # longer than a source takes to close


async def merge(*sources: Source) -> Source:
    """Each batch holds what all had ready, so none can starve another. Ends when any one does."""
    reading = {asyncio.create_task(_next(source)): source for source in sources}
    try:
        while True:
            done, _ = await asyncio.wait(reading, return_when=asyncio.FIRST_COMPLETED)
            batches = [batch for task in done if (batch := task.result())]
            if len(batches) < len(done):
                return
            yield Received(
                [delivery for batch in batches for delivery in batch.deliveries],
                partial(_acknowledge_all, batches),
                [rejection for batch in batches for rejection in batch.refused],
            )
            # Only now: a source must not be asked again before its last batch is acknowledged.
            for source in map(reading.pop, done):
                reading[asyncio.create_task(_next(source))] = source
    finally:
        # Python 3.11's `wait_for` can lose a cancellation.
        while running := [task for task in reading if task.cancel()]:
            await asyncio.wait(running, timeout=_CANCEL_AGAIN_SECONDS)
        for source in sources:
            await source.aclose()


async def _next(source: Source) -> Received | None:
    return await anext(source, None)


async def _acknowledge_all(batches: list[Received], rejected: Sequence[Rejection]) -> None:
    for batch in batches:
        await batch.acknowledge(rejected)
