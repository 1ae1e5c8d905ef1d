"""Erases a subject from a cluster, in two exclusive checkouts.

The first erases them from the journal. Its owner then has the steps that need a running service,
and logs their id as it does them. The second ends the erasure, and drops that log too.
"""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from sleepward.cluster.commands.checkout import change_partition, fresh_copy
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError, MissingError, Nodes
from sleepward.cluster.nodes.membership import LISTEN_SECONDS, Membership
from sleepward.cluster.replication.local_copy import FILE_NAME, LocalCopy
from sleepward.cluster.replication.log import Log
from sleepward.maintenance import erase as erasing
from sleepward.maintenance.erase import ErasureResult, Plan
from sleepward.runtime.context import Context, open_context
from sleepward.settings import Settings
from storage.journal import Journal
from stream_scoring.errors import InputError

_POLL_SECONDS = 0.2


class _CopyAsJournal(Journal):
    file_name = FILE_NAME


class ClusterErasure:
    def __init__(self, nodes: Nodes, count: int, site: str, settings: Settings) -> None:
        self._nodes, self._site, self._settings = nodes, site, settings
        self._workers_settings = settings  # as the journal has them, once it has been opened
        self._partition = names.partition_of(site, count)
        # A worker that falls silent meanwhile must still be waited for.
        self._membership = Membership(nodes, count, expiry_seconds=float("inf"))

    async def begin(self, make_plan: Callable[[Context], Plan]) -> Plan:
        def work(folder: Path) -> Plan:
            with open_context(self._settings.model_copy(update={"data": folder})) as context:
                plan = make_plan(context)
                if plan.site != self._site:
                    raise InputError(f"nothing was erased: they are not at site {self._site}")
                erasing.remove_from_journal(context, plan)
                self._workers_settings = context.settings
                return plan

        await self._membership.listen()
        await asyncio.sleep(LISTEN_SECONDS)  # to know of every worker, before any message waits
        return await change_partition(self._nodes, self._partition, work, self._site)

    async def finish(
        self, plan: Plan, wait_seconds: float, report: Callable[[Context], None]
    ) -> ErasureResult:
        """Waits up to `wait_seconds` for each step of the workers. `report` sees the outcome."""
        nodes, waiting = self._nodes, []
        last = (await nodes.call(nodes.jetstream.stream_info(names.MESSAGES))).state.last_seq
        if not await _wait_for(partial(self._has_taken, last), wait_seconds):
            waiting.append("no worker has taken the waiting messages, which may hold theirs")
        plan = plan._replace(began_at=time.time())  # those just taken may have been queued
        if not waiting:
            async with fresh_copy(nodes, self._partition) as copy:
                is_done = partial(asyncio.to_thread, self._has_no_step_left, copy, plan)
                await _wait_for(is_done, wait_seconds)

        def work(folder: Path) -> ErasureResult:
            settings = self._settings.model_copy(update={"data": folder})
            with open_context(settings) as context:
                result = erasing.finish(context, plan, settings, wait_seconds)
                report(context)
                return result

        result = await change_partition(nodes, self._partition, work, self._site)
        await self._purge_published(plan)
        record = await asyncio.to_thread(Log(nodes, self._partition).last_record)
        replaced_at = record.snapshot.position.sequence if record.snapshot else 0
        stale = partial(self._workers_before, replaced_at)

        async def are_copies_replaced() -> bool:
            return not stale()

        await _wait_for(are_copies_replaced, wait_seconds)
        waiting += [f"worker {name} has not replaced its copy yet" for name in stale()]
        return result._replace(waiting=[*result.waiting, *waiting])

    async def _has_taken(self, sequence: int) -> bool:
        consumer = names.MESSAGES, names.consumer(self._partition)
        info = await self._nodes.call(self._nodes.jetstream.consumer_info(*consumer))
        is_past = bool(info.ack_floor and info.ack_floor.stream_seq >= sequence)
        return is_past or not (info.num_pending or info.num_ack_pending)

    def _has_no_step_left(self, copy: LocalCopy, plan: Plan) -> bool:
        copy.catch_up_fully()
        with _CopyAsJournal(copy.folder) as journal:
            return not erasing.pending_steps(Context(journal, self._workers_settings), plan)

    async def _purge_published(self, plan: Plan) -> None:
        """States and alerts that wait for an offline subscriber, and retained readings.

        A reading is retained under its mapped subject, where the owner does not look for it.
        """
        site, jetstream = plan.site, self._nodes.jetstream
        wanted = [
            *((names.MESSAGES, f"{names.STORED_PREFIX}sleepward.{site}.{n}.*") for n in plan.ids),
            *((names.RETAINED, names.retained_readings(site, each)) for each in plan.devices),
        ]
        for stream, subject in wanted:
            with contextlib.suppress(MissingError):  # the listener has had no client yet
                await self._nodes.call(jetstream.purge_stream(stream, subject=subject))

    def _workers_before(self, sequence: int) -> list[str]:
        workers = self._membership.workers().items()
        return [n for n, last in workers if last.applied.get(self._partition, sequence) < sequence]


async def _wait_for(condition: Callable[[], Awaitable[bool]], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(ClusterError):
            if await condition():
                return True
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(_POLL_SECONDS)
