"""Writes the journal to InfluxDB again, one subject and one day at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sleepward.runtime.context import Context
from sleepward.sinks import influx_points
from sleepward.sinks.influx_repair import deletion
from storage.influx.line_protocol import milliseconds_of
from storage.influx.schema import Point
from storage.tables.alerts import list_alerts
from storage.tables.subjects import Subject, get_subject
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from storage.influx.writer import InfluxWriter


@dataclass
class Outcome:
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
) -> Outcome:
    """`starts` has the earliest time to write for each site. Raises NotDeliveredError."""
    outcome = Outcome()

    async def write(batch: list[Point]) -> None:
        refusals = await writer.write(batch)
        outcome.points += len(batch)
        outcome.refusals += sum(refusal.items for refusal in refusals)
        if refusals and not outcome.first_reason:
            outcome.first_reason = refusals[0].reason

    async with writer:
        for done, subject in enumerate(subjects):
            show(done / len(subjects))
            since = starts[subject.site]
            if replace and (why := await writer.execute(deletion(subject.site, subject.id, since))):
                raise InputError(f"InfluxDB would not delete ({why}); use a new --influx-database")
            for batch in _points_of(context, subject, since):
                await write(batch)
        for site in starts if whole_sites else ():
            with context.read() as tx:
                alerts = [alert for alert in list_alerts(tx.db, site) if alert.subject is None]
            await write(list(influx_points.alert_points(tx, alerts)))
    show(1)
    return outcome


def _points_of(context: Context, subject: Subject, since: int) -> Iterator[list[Point]]:
    with context.read() as tx:
        current = get_subject(tx.db, subject.site, subject.id)
        if current is None:  # erased meanwhile, and their name must not go out again
            return
        noted = influx_points.noted_points(tx, current)
    yield [point for point in noted if milliseconds_of(point) >= since * 1000]
    yield from influx_points.measured_points(context, current, since)
