"""Does the journal's work off the event loop: batches of messages, and chores."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ingest.consumer import Delivery
from sleepward.care.retention import prune
from sleepward.notify.digest import send_due_digests
from sleepward.service import chores
from sleepward.service.backlog import Gate, are_queues_full, score_queued, store_or_queue
from sleepward.service.device_watch import watch_silence
from sleepward.service.home import Change, Home
from sleepward.service.intake import retry_held
from sleepward.service.status import COUNTERS, GAUGES, Status
from sleepward.service.tasks import side_by_side
from storage import held, outbox, queues
from storage.influx_schema import service_point
from storage.journal import Db, read_counters

T = TypeVar("T")
Chore = Callable[[Change], bool]

_TICK_SECONDS = 1.0
_SERVICE_POINT_SECONDS = 10.0
_LONG_WAIT_SECONDS = 600


class Worker:
    def __init__(self, home: Home, status: Status) -> None:
        self._home, self._status = home, status
        self._turn = asyncio.Lock()  # fair, so chores and messages take turns
        self._gate, self._queued = Gate(), asyncio.Event()
        self._worst_lags: dict[str, float] = {}
        self._held_count, self._queued_seconds = 0, 0.0

    async def store(self, deliveries: list[Delivery]) -> None:
        """Returns once the batch is committed, however long the journal takes to recover."""
        while self._gate.is_full:
            await asyncio.sleep(_TICK_SECONDS)
            self._gate.is_full = await self._until_written(partial(self._read, are_queues_full))
        changes = await self._until_written(
            partial(store_or_queue, self._home, deliveries, self._gate)
        )
        now = time.monotonic()
        self._status.provisional_lag.observe([now - each.received for each in deliveries])
        self._note_lag("provisional_lag_seconds", now - deliveries[0].received)
        for change in changes:
            self._note_finals(change)
        if self._gate.has_queued:
            self._gate.has_queued = False
            self._queued.set()

    async def keep_time(self) -> None:
        await side_by_side([self._do_chores, self._empty_queues, self._watch_held, self._report])

    def _periods(self) -> dict[Chore, float]:
        """Seconds from a chore's last turn to its next. Those that read much wait longer."""
        retention = {prune: 60} if self._home.settings.retention_days else {}
        return {
            **retention,
            chores.score_overdue: _TICK_SECONDS,
            chores.review_due: _TICK_SECONDS,
            self._keep_watch: _TICK_SECONDS,
            watch_silence: min(max(self._home.settings.silent_minutes / 4, _TICK_SECONDS), 30),
            send_due_digests: 5,
            chores.repeat_names_and_alerts: 60,
        }

    async def _do_chores(self) -> None:
        periods = self._periods()
        due = dict.fromkeys(periods, time.monotonic() + _TICK_SECONDS)
        while True:
            chore = min(due, key=due.__getitem__)
            await asyncio.sleep(due[chore] - time.monotonic())
            more = await self._chore(chore)
            if more is None and chore in (chores.score_overdue, chores.review_due):
                await self._until_written(partial(chores.postpone_failing, self._home))
            due[chore] = time.monotonic() + (0 if more else periods[chore])

    def _keep_watch(self, change: Change) -> bool:
        self._held_count = held.count_held(change.db)
        self._queued_seconds = change.now.age_of(queues.oldest_received_at(change.db) or math.inf)
        return chores.keep_watch(change)

    async def _empty_queues(self) -> None:
        while True:
            self._queued.clear()
            while change := await self._until_written(partial(score_queued, self._home)):
                self._note_finals(change)
            await self._queued.wait()

    async def _watch_held(self) -> None:
        retry_due, jumps = 0.0, 0
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            now = self._home.clock.now()
            if time.monotonic() >= retry_due or now.jumps.number != jumps:
                for topic in await self._until_written(partial(self._read, held.held_topics)):
                    while await self._until_written(partial(retry_held, self._home, topic)):
                        pass
                await self._chore(self._keep_watch)
                retry_due, jumps = time.monotonic() + chores.RETRY_SECONDS, now.jumps.number
            why = "seem to be from the future" if now.doubtful else "could not be scored"
            problem = f"{self._held_count} valid messages {why}, and are held; see the log"
            self._status.report("scoring", problem if self._held_count else None)
            problem = "some devices' messages have been queued for over 10 min; they are safe"
            self._status.report(
                "queue", problem if self._queued_seconds > _LONG_WAIT_SECONDS else None
            )

    async def _report(self) -> None:
        await asyncio.sleep(_TICK_SECONDS)
        while self._home.settings.influx:
            lags, self._worst_lags = self._worst_lags, {}
            await self.report_service(lags)
            await asyncio.sleep(_SERVICE_POINT_SECONDS)

    async def report_service(self, lags: dict[str, float]) -> None:
        def write_service_point(change: Change) -> bool:
            change.to_influx([service_point(service_counts(change.db), lags, change.now.wall)])
            return False

        await self._chore(write_service_point)

    def _read(self, query: Callable[[Db], T]) -> T:
        with self._home.journal.read() as db:
            return query(db)

    async def _chore(self, chore: Chore) -> bool | None:
        """What the chore returns, or None if it failed."""

        def run() -> tuple[Change, bool]:
            with self._home.change() as change:
                return change, chore(change)

        part = chore.__name__.lstrip("_")
        try:
            change, result = await self._until_written(run)
        except Exception as error:
            # A fault in a chore must not stop epochs from being stored.
            self._status.report(
                part, f"failed with {type(error).__name__}", for_seconds=chores.RETRY_SECONDS
            )
            return None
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
        if change.final_lags:
            self._status.final_lag.observe(change.final_lags)
            self._note_lag("final_lag_seconds", max(change.final_lags))

    def _note_lag(self, name: str, seconds: float) -> None:
        self._worst_lags[name] = max(seconds, self._worst_lags.get(name, 0.0))


def service_counts(db: Db) -> dict[str, int]:
    counts = dict.fromkeys(COUNTERS, 0) | read_counters(db)
    counts |= {name: measure(db) for name, (_, measure) in GAUGES.items()}
    return counts | {"outbox_entries": sum(outbox.backlog(db).values())}
