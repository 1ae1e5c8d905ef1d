"""Makes a subject's points in InfluxDB match the journal: delete them, then write them again.

The service does this, since it has the credentials and knows when the old points have been sent.
Points written meanwhile are in the journal too, so they are written again if they are deleted.
"""

import asyncio
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING

from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from sleepward.sinks.influx_points import POINTS_PER_REQUEST, subject_points
from sleepward.sinks.relay import problem_of, report_refusal
from storage.influx.schema import CHANNEL, deletion
from storage.outbox import Refusal
from storage.tables import influx_repairs
from storage.tables.dead_letters import add_dead_letter
from storage.tables.influx_repairs import Repair

if TYPE_CHECKING:
    from storage.influx.writer import InfluxWriter

PART = "influx_repair"
_POLL_SECONDS = 1
_RETRY_SECONDS = 10


async def run_repairs(context: Context, status: Status, writer: "InfluxWriter") -> None:
    """Runs until cancelled."""
    due_repair = partial(influx_repairs.due_repair, channel=CHANNEL)
    while True:
        try:
            repair = await asyncio.to_thread(context.journal.query, due_repair)
            if repair and not await run_repair(context, writer, repair):
                report_refusal(status, PART)
        except Exception as error:
            status.report(PART, problem_of(error))
            await asyncio.sleep(_RETRY_SECONDS)
        else:
            status.report(PART, None)
            await asyncio.sleep(0 if repair else _POLL_SECONDS)


async def run_repair(context: Context, writer: "InfluxWriter", repair: Repair) -> bool:
    """False if it left a dead letter. Raises NotDeliveredError if it is worth trying again."""
    site, subject, since = repair.site, repair.subject, repair.since
    refused: list[Refusal] = []
    refusal = await writer.execute(deletion(site, subject, since))
    if not refusal:
        # After an erasure, a device of the same id may have made a new subject.
        batches = subject_points(context, site, subject, since or 0, with_status=since is None)
        points = chain.from_iterable(batches)
        while batch := await asyncio.to_thread(lambda: list(islice(points, POINTS_PER_REQUEST))):
            refused += (await writer.write(batch))[:1]
    return await asyncio.to_thread(_done, context, repair, refusal, refused)


def _done(context: Context, repair: Repair, refusal: str | None, refused: list[Refusal]) -> bool:
    with context.write() as tx:
        if refusal and repair.since is None:
            influx_repairs.note_refusal(tx.db, repair, refusal)  # `erase` reports it
            return True
        influx_repairs.remove_repair(tx.db, repair)
        if refusal:
            reason = f"InfluxDB keeps outdated points, as it would not delete them: {refusal}"
            refused = [Refusal(reason, f"{repair.site}/{repair.subject}".encode())]
        if refused:
            add_dead_letter(tx.db, tx.time, PART, refused[0].reason, refused[0].payload)
            tx.counts["deliveries_refused"] += 1
    return not refused
