import asyncio
from contextlib import aclosing

import pytest

from ingest.messages.delivery import Delivery, Received
from ingest.sources.merge import merge


async def source(name, events, batches=3, error=None):
    async def acknowledge(_):
        events.append(f"{name} acknowledged")

    try:
        for _ in range(batches):
            events.append(f"{name} asked")
            yield Received([Delivery(name, b"", 0)], acknowledge)
        if error:
            raise error
        await asyncio.sleep(3600 * (not batches))
    finally:
        events.append(f"{name} closed")


async def test_busy_sources_share_each_batch_and_the_first_to_end_closes_all():
    events, topics = [], []
    merged = merge(source("a", events, 99), source("b", events, 2), source("idle", events, 0))
    async for deliveries, acknowledge, _ in merged:
        topics.append(sorted(each.topic for each in deliveries))
        await asyncio.sleep(0.01)
        await acknowledge(())
    assert topics == [["a", "b"]] * 2
    of_a = [event.removeprefix("a ") for event in events if event.startswith("a ")]
    assert of_a == ["asked", "acknowledged"] * 2 + ["asked", "closed"]
    assert {"b closed", "idle closed"} <= set(events)


async def test_a_sources_error_is_raised():
    events = []
    async with aclosing(merge(source("a", events, 0, OSError()), source("b", events, 0))) as merged:
        with pytest.raises(OSError, match=r"^$"):
            await anext(merged)
    assert "b closed" in events
