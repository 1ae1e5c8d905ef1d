"""The ingest service's processor: a batch of messages becomes one commit."""

import asyncio
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

from ingest.admission import Batch
from ingest.messages.delivery import Rejection
from sleepward.processing.device_limit import report_refusals
from sleepward.processing.routing import route
from sleepward.processing.scoring import LIVE, Arrivals, Mode, score
from sleepward.processing.set_aside import set_aside
from sleepward.processing.storing import store
from sleepward.processing.stream_cache import StreamCache
from sleepward.runtime.context import Context, WriteTransaction
from sleepward.runtime.status import Status
from sleepward.runtime.writer import JournalWriter
from storage.journal import JOURNAL_ERRORS
from storage.tables import devices, queues

MAX_QUEUED_BYTES = 8 * 2**30  # beyond this in all queues, messages wait at the broker
_FULL_POLL_SECONDS = 1.0


class Processor:
    def __init__(self, context: Context, status: Status) -> None:
        self.context, self.status = context, status
        self.writer, self.cache = JournalWriter(context, status), StreamCache()
        self.has_deferred = asyncio.Event()  # wakes the job that scores deferred messages

    async def process(self, batch: Batch) -> list[Rejection]:
        """Runs `commit` in a thread, and again for as long as the journal cannot be written."""
        rejected = await self.writer.run(partial(self._commit_isolating_faults, batch))
        deliveries = [each.delivery for each in batch.admitted] + batch.deferred
        deliveries += [each.delivery for each in batch.rejected]
        now = time.monotonic()
        self.status.provisional_lag.observe([now - each.received for each in deliveries])
        if batch.deferred:
            self.has_deferred.set()
        report_refusals(self.status, rejected)
        return rejected

    def commit(
        self,
        batch: Batch,
        mode: Mode = LIVE,
        dequeue: Callable[[WriteTransaction], None] = lambda _: None,
    ) -> list[Rejection]:
        """Route, score, store, commit. `dequeue` removes a batch that was read from a queue."""
        final_lags: list[float] = []
        with self.context.write() as tx:
            dequeue(tx)
            set_aside(tx, batch.deferred, batch.rejected)  # into queues and dead letters
            arrivals = route(tx, batch)
            for scored in score(tx, arrivals, self.cache, mode):
                final_lags += store(tx, scored, self.cache)
        # Leaving the block has committed the states together with their outbox entries.
        self.status.final_lag.observe(final_lags)
        return tx.rejected

    def _commit_isolating_faults(self, batch: Batch) -> list[Rejection]:
        """A bug that one message triggers must not hold up the others, so bisect to find it."""
        try:
            return self.commit(batch)
        except JOURNAL_ERRORS:
            raise
        except Exception as error:
            admitted, deferred, rejected = batch.admitted, batch.deferred, batch.rejected
            if half := len(admitted) // 2:
                halves = Batch(admitted[:half]), Batch(admitted[half:], deferred, rejected)
                return [each for part in halves for each in self._commit_isolating_faults(part)]
            failed = [Rejection(message.delivery, error) for message in admitted]
            with self.context.write() as tx:
                set_aside(tx, deferred, rejected + failed)
            return tx.rejected

    async def queued_bytes(self, topics: Collection[str]) -> dict[str, int]:
        while True:
            total, sizes = await self.writer.read(partial(queues.queued_bytes, topics=topics))
            if total < MAX_QUEUED_BYTES:
                return sizes
            await asyncio.sleep(_FULL_POLL_SECONDS)

    def save_memory(self) -> None:
        """At a clean stop. It spares the next start a replay."""
        with suppress(*JOURNAL_ERRORS):
            if unsaved := self.context.journal.query(devices.unsaved_devices):
                with self.context.write() as tx:
                    devices.save_heard(tx.db, unsaved)
            self.cache.checkpoint_all(self.context)

    def wall_time(self) -> float:
        return self.context.clock.now().wall


def score_and_store(
    tx: WriteTransaction,
    arrivals: Arrivals,
    mode: Mode | None = None,
    cache: StreamCache | None = None,
) -> list[float]:
    """For work that no message sets off: timers, corrections and imports. Returns as `store`."""
    cache = cache or StreamCache()
    groups = score(tx, arrivals, cache, mode or Mode())
    return [lag for scored in groups for lag in store(tx, scored, cache)]
