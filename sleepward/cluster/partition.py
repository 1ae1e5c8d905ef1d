"""One partition on one worker: kept as a copy, or owned and run by the single-machine code."""

import asyncio
import contextlib
import logging
import time
from contextlib import AsyncExitStack
from functools import partial
from typing import NoReturn

from ingest.admission import AdmissionControl
from ingest.mqtt.address import BrokerAddress
from ingest.service import ingest
from ingest.sources.inbox import Inbox
from ingest.sources.merge import merge
from sleepward.broker.sources import open_sources
from sleepward.cluster import forwarding
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.lease import Lease, LeaseLostError
from sleepward.cluster.nodes.membership import Membership, PartitionReport
from sleepward.cluster.replication.journals import OwnedJournal, keep_log_trimmed
from sleepward.cluster.replication.local_copy import LocalCopy
from sleepward.cluster.replication.log import Log
from sleepward.jobs.health_checks import HealthChecks
from sleepward.jobs.scheduler import Scheduler
from sleepward.processing.processor import Processor
from sleepward.runtime.context import Context, WriteTransaction
from sleepward.runtime.status import Status, service_counts
from sleepward.runtime.tasks import run_concurrently
from sleepward.settings import Settings
from sleepward.sinks import startup
from sleepward.web.app import create_app
from storage.influx.schema import service_point
from storage.journal import JOURNAL_ERRORS

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
# How long a free partition is left to its planned owner, before any worker with a copy tries.
_PREFERENCE_SECONDS = 3.0


class Partition:
    def __init__(
        self, number: int, name: str, members: Membership, settings: Settings, broker: BrokerAddress
    ) -> None:
        self.number, self._name, self._membership = number, name, members
        self._nodes, folder = members.nodes, settings.data / f"partition-{number}"
        client_id = f"{settings.mqtt_client_id}-{number}"
        self._settings = settings.model_copy(update={"mqtt_client_id": client_id})
        self._open_sources = partial(open_sources, settings)
        self._copy, self._broker = LocalCopy(Log(self._nodes, number), folder), broker
        self._last_owned = time.monotonic()  # by anyone
        self._report = PartitionReport()
        self.status: Status | None = None  # while it is owned here
        self.has_copy = False
        self.applied = 0 if self._copy.path.exists() else None  # of the log; None without a copy
        self.problem: str | None = None

    def report(self) -> PartitionReport:
        problems = dict(self.status.problems) if self.status else {}
        self._report.problems = {part: text for part, text in problems.items() if text}
        return self._report

    async def run(self) -> NoReturn:
        while True:
            try:
                if self._membership.is_current:
                    await self._reconcile()
                else:
                    self.has_copy = False
                self.problem = None
            except LeaseLostError as error:
                self.has_copy = False
                logger.warning("partition %d: let go, since %s", self.number, error)
            except (*JOURNAL_ERRORS, OSError) as error:
                if str(error) != self.problem:
                    logger.warning("partition %d: %s", self.number, error)
                self.has_copy, self.problem = False, str(error)
            await asyncio.sleep(_POLL_SECONDS)

    async def _reconcile(self) -> None:
        number, membership = self.number, self._membership
        placement = membership.placement(number)
        if self._name not in placement:
            are_ready = all(membership.has_copy(worker, number) for worker in placement)
            if are_ready or not self._copy.path.exists():
                self.has_copy = False
                await asyncio.to_thread(self._copy.discard)
                self.applied = None
                return
        self.applied = self.applied or 0
        self.applied = await asyncio.to_thread(self._copy.catch_up)
        self.has_copy = True
        if number in membership.owned():
            self._last_owned = time.monotonic()
        elif not self._belongs_elsewhere() or (
            time.monotonic() - self._last_owned > _PREFERENCE_SECONDS
        ):
            lease = Lease(self._nodes, number)
            try:
                if await lease.take():
                    await self._own(lease)
            finally:
                await lease.release()

    def _belongs_elsewhere(self) -> bool:
        return self._membership.belongs_elsewhere(self._name, self.number)

    def _has_site(self, site: str) -> bool:
        return names.partition_of(site, self._membership.count) == self.number

    async def _own(self, lease: Lease) -> None:
        try:
            with contextlib.suppress(_HandOver):
                await run_concurrently([lease.keep, partial(self._serve, lease)])
        finally:
            self.status, self._report, self._last_owned = None, PartitionReport(), time.monotonic()
            self._membership.announce_now()

    async def _serve(self, lease: Lease) -> None:
        async with AsyncExitStack() as stack:
            journal = await asyncio.to_thread(OwnedJournal, self._copy, lease.check, lease.confirm)
            stack.push_async_callback(asyncio.to_thread, journal.__exit__)
            context = await asyncio.to_thread(Context, journal, self._settings)
            await asyncio.to_thread(context.share_settings)
            status = Status(journal)
            status.problems["broker"] = None
            context.clock.run(listening=True)
            processor = Processor(context, status)
            tasks = await startup.start_relays(stack, context, status)
            inbox = Inbox()
            app = partial(
                create_app, context, status, self._broker, authenticate=False, inbox=inbox
            )
            await stack.enter_async_context(
                forwarding.answering(self._nodes, self.number, journal, app)
            )
            self.status, self.problem = status, None
            self._membership.announce_now()
            logger.info("partition %d: taken over", self.number)
            await run_concurrently(
                [
                    partial(self._consume, lease, inbox, processor),
                    Scheduler(processor, self._note_counts).run,
                    HealthChecks(context, status).run,
                    *tasks,
                    partial(startup.relay_to_broker, context, status, self._broker),
                    partial(keep_log_trimmed, journal, self._settings, status),
                    partial(_watch, journal),
                ]
            )

    async def _consume(self, lease: Lease, inbox: Inbox, processor: Processor) -> NoReturn:
        foreign = self._open_sources(
            processor.context, processor.status, self._broker, self._has_site
        )
        client = self._nodes.client
        node = client.connected_url

        def is_done() -> bool:
            # Its MQTT connections would stay with a node that is cut off, and carry nothing.
            return self._belongs_elsewhere() or client.connected_url not in (node, None)

        source = merge(lease.consume(is_done), inbox.consume(), *foreign)
        await ingest(source, AdmissionControl(), processor)
        logger.info("partition %d: handed over", self.number)
        raise _HandOver

    def _note_counts(self, tx: WriteTransaction, lags: dict[str, float]) -> None:
        """The owner of partition 0 writes the point for all, or none if a sum would be short."""
        self._report = PartitionReport(counts=service_counts(tx.db), lags=lags)
        reports = (self._membership.owned() | {self.number: self._report}).values()
        is_complete = sum(bool(each.counts) for each in reports) == self._membership.count
        if self.number == 0 and is_complete:
            counts = {
                n: sum(each.counts.get(n, 0) for each in reports) for n in self._report.counts
            }
            kinds = {kind for each in reports for kind in each.lags}
            worst = {kind: max(each.lags.get(kind, 0.0) for each in reports) for kind in kinds}
            tx.to_influx([service_point(counts, worst, tx.now.wall)])


async def _watch(journal: OwnedJournal) -> NoReturn:
    """The service would try a lost journal again for ever."""
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        journal.check()


class _HandOver(Exception):  # noqa: N818 (it is no error)
    pass
