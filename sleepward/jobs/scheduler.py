"""Does the journal's work off the event loop: batches of messages, and chores."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ingest.mqtt.consumer import Delivery
from sleepward.alerts.device_health import watch_silence
from sleepward.alerts.digest import send_due_digests
from sleepward.jobs import periodic
from sleepward.maintenance.retention import prune
from sleepward.processing.deferred import Gate, are_queues_full, score_queued, store_or_queue
from sleepward.processing.processor import retry_held
from sleepward.runtime.context import Context, WriteTransaction
from sleepward.runtime.status import COUNTERS, GAUGES, Status
from sleepward.runtime.tasks import run_concurrently
from storage import outbox
from storage.influx.schema import service_point
from storage.journal import JOURNAL_ERRORS, Db, read_counters
from storage.tables import queues, retry_queue

T = TypeVar("T")
Chore = Callable[[WriteTransaction], bool]

_TICK_SECONDS = 1.0
_SERVICE_POINT_SECONDS = 10.0
_LONG_WAIT_SECONDS = 600


class Worker:
    def __init__(self, context: Context, status: Status) -> None:
        self._context, self._status = context, status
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
            partial(store_or_queue, self._context, deliveries, self._gate)
        )
        now = time.monotonic()
        self._status.provisional_lag.observe([now - each.received for each in deliveries])
        self._note_lag("provisional_lag_seconds", now - deliveries[0].received)
        for tx in changes:
            self._note_finals(tx)
        if self._gate.has_queued:
            self._gate.has_queued = False
            self._queued.set()

    async def keep_time(self) -> None:
        await run_concurrently(
            [self._do_chores, self._empty_queues, self._watch_held, self._report]
        )

    def _periods(self) -> dict[Chore, float]:
        """Seconds from a chore's last turn to its next. Those that read much wait longer."""
        retention = {prune: 60} if self._context.settings.retention_days else {}
        return {
            **retention,
            periodic.score_overdue: _TICK_SECONDS,
            periodic.aggregate_due: _TICK_SECONDS,
            self._keep_watch: _TICK_SECONDS,
            watch_silence: min(max(self._context.settings.silent_minutes / 4, _TICK_SECONDS), 30),
            send_due_digests: 5,
            periodic.repeat_names_and_alerts: 60,
        }

    async def _do_chores(self) -> None:
        periods = self._periods()
        due = dict.fromkeys(periods, time.monotonic() + _TICK_SECONDS)
        while True:
            chore = min(due, key=due.__getitem__)
            await asyncio.sleep(due[chore] - time.monotonic())
            more = await self._chore(chore)
            if more is None and chore in (periodic.score_overdue, periodic.aggregate_due):
                await self._until_written(partial(periodic.postpone_failing, self._context))
            due[chore] = time.monotonic() + (0 if more else periods[chore])

    def _keep_watch(self, tx: WriteTransaction) -> bool:
        self._held_count = retry_queue.count_messages(tx.db)
        self._queued_seconds = tx.now.age_of(queues.oldest_received_at(tx.db) or math.inf)
        return periodic.keep_watch(tx)

    async def _empty_queues(self) -> None:
        while True:
            self._queued.clear()
            while tx := await self._until_written(partial(score_queued, self._context)):
                self._note_finals(tx)
            await self._queued.wait()

    async def _watch_held(self) -> None:
        retry_due, jumps = 0.0, 0
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            now = self._context.clock.now()
            if time.monotonic() >= retry_due or now.jumps.number != jumps:
                for topic in await self._until_written(
                    partial(self._read, retry_queue.list_topics)
                ):
                    while await self._until_written(partial(retry_held, self._context, topic)):
                        pass
                await self._chore(self._keep_watch)
                retry_due, jumps = time.monotonic() + periodic.RETRY_SECONDS, now.jumps.number
            why = "seem to be from the future" if now.doubtful else "could not be scored"
            problem = f"{self._held_count} valid messages {why}, and are held; see the log"
            self._status.report("scoring", problem if self._held_count else None)
            problem = "some devices' messages have been queued for over 10 min; they are safe"
            self._status.report(
                "queue", problem if self._queued_seconds > _LONG_WAIT_SECONDS else None
            )

    async def _report(self) -> None:
        await asyncio.sleep(_TICK_SECONDS)
        while self._context.settings.influx:
            lags, self._worst_lags = self._worst_lags, {}
            await self.report_service(lags)
            await asyncio.sleep(_SERVICE_POINT_SECONDS)

    async def report_service(self, lags: dict[str, float]) -> None:
        def write_service_point(tx: WriteTransaction) -> bool:
            tx.to_influx([service_point(service_counts(tx.db), lags, tx.now.wall)])
            return False

        await self._chore(write_service_point)

    def _read(self, query: Callable[[Db], T]) -> T:
        with self._context.journal.read() as db:
            return query(db)

    async def _chore(self, chore: Chore) -> bool | None:
        """What the chore returns, or None if it failed."""

        def run() -> tuple[WriteTransaction, bool]:
            with self._context.write() as tx:
                return tx, chore(tx)

        part = chore.__name__.lstrip("_")
        try:
            tx, result = await self._until_written(run)
        except Exception as error:
            # A fault in a chore must not stop epochs from being stored.
            self._status.report(
                part, f"failed with {type(error).__name__}", for_seconds=periodic.RETRY_SECONDS
            )
            return None
        self._note_finals(tx)
        return result

    async def _until_written(self, work: Callable[[], T]) -> T:
        async with self._turn:
            while True:
                try:
                    result = await asyncio.to_thread(work)
                except JOURNAL_ERRORS as error:
                    self._status.report("journal", f"cannot be written: {error}")
                    self._context.clock.run(listening=False)
                    await asyncio.sleep(_TICK_SECONDS)
                else:
                    if self._status.problems["journal"]:
                        self._status.report("journal", None)
                        self._context.clock.run(listening=self._status.is_ready)
                    return result

    def _note_finals(self, tx: WriteTransaction) -> None:
        if tx.final_lags:
            self._status.final_lag.observe(tx.final_lags)
            self._note_lag("final_lag_seconds", max(tx.final_lags))

    def _note_lag(self, name: str, seconds: float) -> None:
        self._worst_lags[name] = max(seconds, self._worst_lags.get(name, 0.0))


def service_counts(db: Db) -> dict[str, int]:
    counts = dict.fromkeys(COUNTERS, 0) | read_counters(db)
    counts |= {name: measure(db) for name, (_, measure) in GAUGES.items()}
    return counts | {"outbox_entries": sum(outbox.backlog(db).values())}
