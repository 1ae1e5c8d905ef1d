"""Runs the service's journal work off the event loop, and retries while it is unavailable."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from storage.journal import JOURNAL_ERRORS, Db

T = TypeVar("T")

HANGS = "has not answered for 2 min; check its disk"
_HANG_SECONDS = 120  # twice SQLite's wait for a lock
_RETRY_SECONDS = 1.0


class JournalWriter:
    def __init__(self, context: Context, status: Status) -> None:
        self._context, self._status = context, status
        self._lock = asyncio.Lock()  # first come, first served, so batches and jobs alternate

    async def run(self, work: Callable[[], T]) -> T:
        """Calls `work` in a thread, again and again until the journal lets it finish."""
        async with self._lock:
            result = await self._until_done(work)
        if self._status.problems["journal"]:
            self._status.report("journal", None)
            self._context.clock.run(listening=self._status.is_ready)
        return result

    async def read(self, query: Callable[[Db], T]) -> T:
        return await self._until_done(partial(self._context.journal.query, query))

    async def _until_done(self, work: Callable[[], T]) -> T:
        while True:
            alarm = asyncio.get_running_loop().call_later(_HANG_SECONDS, self._fail, HANGS)
            try:
                return await asyncio.to_thread(work)
            except JOURNAL_ERRORS as error:
                self._fail(f"cannot be written: {error}")
            finally:
                alarm.cancel()
            await asyncio.sleep(_RETRY_SECONDS)

    def _fail(self, problem: str) -> None:
        self._status.report("journal", problem)
        self._context.clock.run(listening=False)
