import asyncio
import contextlib

import pytest

from sleepward.runtime.tasks import run_concurrently


async def test_a_part_that_loses_its_cancellation_is_still_stopped():
    events = []

    async def forgetful():
        with contextlib.suppress(asyncio.CancelledError):
            events.append("started")
            await asyncio.Event().wait()
        events.append("carried on")
        try:
            await asyncio.Event().wait()
        finally:
            events.append("stopped")

    task = asyncio.create_task(run_concurrently([forgetful]))
    await asyncio.sleep(0.01)
    task.cancel()
    await asyncio.wait([task], timeout=60)
    assert task.cancelled()
    assert events == ["started", "carried on", "stopped"]


async def test_one_part_failing_stops_the_others():
    stopped = asyncio.Event()

    async def lasting():
        try:
            await asyncio.Event().wait()
        finally:
            stopped.set()

    async def failing():
        raise KeyError

    with pytest.raises(KeyError):
        await run_concurrently([lasting, failing])
    assert stopped.is_set()
