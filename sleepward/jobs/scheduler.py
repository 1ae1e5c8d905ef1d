"""Runs the service's background work in time slices, between batches of messages."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

from sleepward.jobs.due_aggregation import DueAggregation
from sleepward.jobs.periodic import RETRY_SECONDS, Job, periodic_jobs
from sleepward.jobs.queued_messages import process_deferred, retry_failed
from sleepward.processing.processor import Processor
from sleepward.processing.scoring_ahead import ScoringAhead
from sleepward.runtime.context import WriteTransaction
from sleepward.runtime.status import service_counts
from sleepward.runtime.tasks import run_concurrently
from storage.influx.schema import service_point
from storage.tables import queues, retry_queue

ReportService = Callable[[WriteTransaction, dict[str, float]], None]  # given the worst lags

_TICK_SECONDS = 1.0
_SERVICE_POINT_SECONDS = 10.0
_LONG_WAIT_SECONDS = 600
_AFTER_JUMP_SECONDS = 60


def write_service_point(tx: WriteTransaction, lags: dict[str, float]) -> None:
    tx.to_influx([service_point(service_counts(tx.db), lags, tx.now.wall)])


class Scheduler:
    def __init__(self, processor: Processor, report: ReportService = write_service_point) -> None:
        self._processor, self._report = processor, report
        self._context, self._status = processor.context, processor.status
        self._writer = processor.writer

    async def run(self) -> None:
        with closing(DueAggregation()) as aggregation:
            jobs = periodic_jobs(self._processor, aggregation)
            if self._context.settings.influx:
                jobs.append(
                    Job("write_service_point", _SERVICE_POINT_SECONDS, self._report_service)
                )
            # A task each, so that every job that is due has a time slice between two batches.
            repeated = [partial(self._repeat, job) for job in jobs]
            await run_concurrently([*repeated, self._drain_queues, self._watch_queues])

    async def _repeat(self, job: Job) -> None:
        await asyncio.sleep(_TICK_SECONDS)
        while True:
            if not await self._run_slice(job):
                await asyncio.sleep(job.period_seconds)

    async def _run_slice(self, job: Job) -> bool:
        try:
            return await self._writer.run(job.run)
        except Exception as error:
            # A fault in a job must not stop epochs from being stored.
            problem = f"failed with {type(error).__name__}"
            self._status.report(job.name, problem, for_seconds=RETRY_SECONDS)
        if job.after_failure:
            await self._writer.run(job.after_failure)
        return False

    def _report_service(self) -> bool:
        with self._context.write() as tx:
            self._report(tx, self._status.take_worst_lags())
        return False

    async def _drain_queues(self) -> None:
        while True:
            self._processor.has_deferred.clear()
            with ScoringAhead() as ahead:
                while await self._writer.run(partial(process_deferred, self._processor, ahead)):
                    pass
            await self._processor.has_deferred.wait()

    async def _watch_queues(self) -> None:
        """Retries failed messages now and then, and after each jump of the clock."""
        retry_due, jumps = 0.0, 0
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            now = self._context.clock.now()
            if time.monotonic() >= retry_due or now.jumps.number != jumps:
                for topic in await self._writer.read(retry_queue.list_topics):
                    while await self._writer.run(partial(retry_failed, self._processor, topic)):
                        pass
                # What was checked just before the clock was put right may be stored only now.
                is_fresh = now.jumps.number and now.uptime - now.jumps.uptime < _AFTER_JUMP_SECONDS
                wait = 0 if is_fresh and not now.doubtful else RETRY_SECONDS
                retry_due, jumps = time.monotonic() + wait, now.jumps.number
            failed, oldest = await self._writer.read(
                lambda db: (retry_queue.count_messages(db), queues.oldest_received_at(db))
            )
            why = "seem to be from the future" if now.doubtful else "could not be scored"
            problem = f"{failed} valid messages {why}, and are held; see the log"
            self._status.report("scoring", problem if failed else None)
            is_slow = now.age_of(oldest or math.inf) > _LONG_WAIT_SECONDS
            problem = "some devices' messages have been queued for over 10 min; they are safe"
            self._status.report("queue", problem if is_slow else None)
