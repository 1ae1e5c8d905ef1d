"""Writes the journal to InfluxDB again, in few large requests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sleepward.runtime.context import Context
from sleepward.sinks.influx_points import POINTS_PER_REQUEST, alert_points, subject_points
from storage.influx.schema import Point, deletion
from storage.tables.alerts import list_alerts
from storage.tables.subjects import Subject
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from storage.influx.writer import InfluxWriter


@dataclass
class RebuildResult:
    points: int = 0
    refusals: int = 0
    first_reason: str | None = None


async def rebuild(
    context: Context,
    writer: "InfluxWriter",
    subjects: list[Subject],
    starts: Mapping[str, int],
    *,
    whole_sites: bool,
    replace: bool,
    show: Callable[[float], None],
) -> RebuildResult:
    """`starts` has the earliest time to write for each site. Raises NotDeliveredError."""
    result, waiting = RebuildResult(), list[Point]()

    async def write(batch: list[Point]) -> None:
        if len(waiting) + len(batch) > POINTS_PER_REQUEST:
            await flush()
        waiting.extend(batch)

    async def flush() -> None:
        refusals = await writer.write(waiting)
        result.points += len(waiting)
        waiting.clear()
        result.refusals += sum(refusal.items for refusal in refusals)
        if refusals and not result.first_reason:
            result.first_reason = refusals[0].reason

    async with writer:
        for done, subject in enumerate(subjects):
            show(done / len(subjects))
            since = starts[subject.site]
            if replace and (why := await writer.execute(deletion(subject.site, subject.id, since))):
                raise InputError(f"InfluxDB would not delete ({why}); use a new --influx-database")
            for batch in subject_points(context, subject.site, subject.id, since, with_status=True):
                await write(batch)
        for site in starts if whole_sites else ():
            with context.read() as tx:
                alerts = [alert for alert in list_alerts(tx.db, site) if alert.subject is None]
            await write(list(alert_points(tx, alerts)))
        await flush()
    show(1)
    return result
