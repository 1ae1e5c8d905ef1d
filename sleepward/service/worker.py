"""Does the journal's work off the event loop: batches of messages, and chores."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ingest.consumer import Delivery
from sleepward.service import chores
from sleepward.service.home import Change, Home
from sleepward.service.intake import retry_held, store_batch
from sleepward.service.status import COUNTERS, GAUGES, Status
from storage import held, outbox
from storage.influx_schema import service_point
from storage.journal import Db, read_counters

T = TypeVar("T")

_TICK_SECONDS = 1.0
_SERVICE_POINT_SECONDS = 10.0


class Worker:
    def __init__(self, home: Home, status: Status) -> None:
        self._home, self._status = home, status
        self._turn = asyncio.Lock()  # fair, so chores and messages take turns
        self._worst_lags: dict[str, float] = {}

    async def store(self, deliveries: list[Delivery]) -> None:
        """Returns once the batch is committed, however long the journal takes to recover."""
        changes = await self._until_written(partial(store_batch, self._home, deliveries))
        now = time.monotonic()
        for delivery in deliveries:
            self._status.provisional_lag.observe(now - delivery.received)
        self._note_lag("provisional_lag_seconds", now - deliveries[0].received)
        for change in changes:
            self._note_finals(change)

    async def keep_time(self) -> None:
        point_due = retry_due = 0.0
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            while more := await self._chore(chores.score_overdue):
                pass
            if more is None:
                await self._until_written(partial(chores.postpone_failing, self._home))
            if time.monotonic() >= retry_due:
                await self._retry_held()
                retry_due = time.monotonic() + chores.RETRY_SECONDS
            await self._chore(chores.keep_watch)
            count = await self._until_written(partial(self._read, held.count_held))
            problem = f"{count} valid messages could not be scored, and are held; see the log"
            self._status.report("scoring", problem if count else None)
            if self._home.settings.influx and time.monotonic() >= point_due:
                lags, self._worst_lags = self._worst_lags, {}
                await self._chore(partial(_write_service_point, lags))
                point_due = time.monotonic() + _SERVICE_POINT_SECONDS

    async def _retry_held(self) -> None:
        for topic in await self._until_written(partial(self._read, held.held_topics)):
            while await self._until_written(partial(retry_held, self._home, topic)):
                pass

    def _read(self, query: Callable[[Db], T]) -> T:
        with self._home.journal.read() as db:
            return query(db)

    async def _chore(self, chore: Callable[[Change], bool | None]) -> bool | None:
        """What the chore returns, or None if it failed."""

        def run() -> tuple[Change, bool | None]:
            with self._home.change() as change:
                return change, chore(change)

        part = getattr(chore, "__name__", "service_point")
        try:
            change, result = await self._until_written(run)
        except Exception as error:
            # A fault in a chore must not stop epochs from being stored.
            self._status.report(part, f"failed with {type(error).__name__}")
            return None
        if part in self._status.problems:
            self._status.report(part, None)
        self._note_finals(change)
        return result

    async def _until_written(self, work: Callable[[], T]) -> T:
        async with self._turn:
            while True:
                try:
                    result = await asyncio.to_thread(work)
                except sqlite3.Error as error:
                    self._status.report("journal", f"cannot be written: {error}")
                    self._home.clock.run(listening=False)
                    await asyncio.sleep(_TICK_SECONDS)
                else:
                    if self._status.problems["journal"]:
                        self._status.report("journal", None)
                        self._home.clock.run(listening=self._status.is_ready)
                    return result

    def _note_finals(self, change: Change) -> None:
        for lag in change.final_lags:
            self._status.final_lag.observe(lag)
            self._note_lag("final_lag_seconds", lag)

    def _note_lag(self, name: str, seconds: float) -> None:
        self._worst_lags[name] = max(seconds, self._worst_lags.get(name, 0.0))


def _write_service_point(lags: dict[str, float], change: Change) -> None:
    counts = dict.fromkeys(COUNTERS, 0) | read_counters(change.db)
    counts |= {name: measure(change.db) for name, (_, measure) in GAUGES.items()}
    counts["outbox_entries"] = sum(outbox.backlog(change.db).values())
    change.to_influx([service_point(counts, lags, change.now.wall)])
