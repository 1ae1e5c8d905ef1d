"""A subject's InfluxDB points, made again from the journal."""

from collections.abc import Iterator
from dataclasses import replace

from sleepward.runtime.buffered_state import buffered_state_points
from sleepward.runtime.context import Context, ReadTransaction
from storage.influx import schema as influx_schema
from storage.influx.line_protocol import milliseconds_of
from storage.influx.schema import BIN_SECONDS, Point
from storage.tables import epochs as epoch_store
from storage.tables import summaries
from storage.tables.alerts import list_alerts
from storage.tables.care_events import read_events
from storage.tables.epochs import END_OF_TIME, ScoredRow
from storage.tables.exclusions import away_spans
from storage.tables.progress import get_progress
from storage.tables.rescores import late_times
from storage.tables.subjects import Subject, get_subject
from stream_scoring.daily.alerts import Alert
from stream_scoring.engine.events import FinalRun, Provisional
from stream_scoring.epochs import Track

_DAY = 86_400
# InfluxDB 3 takes a second over each request, and up to 10 MB in one.
POINTS_PER_REQUEST = 50_000


def subject_points(
    context: Context, site: str, subject_id: str, since: int, *, with_status: bool
) -> Iterator[list[Point]]:
    """Batches of a subject's points from `since` on, or none if the subject has been erased."""
    with context.read() as tx:
        subject = get_subject(tx.db, site, subject_id)
        if subject is None:
            return
        status = status_points(tx, subject) if with_status else []
    yield [point for point in status if milliseconds_of(point) >= since * 1000]
    yield from series_points(context, subject, since)


def series_points(context: Context, subject: Subject, since: int = 0) -> Iterator[list[Point]]:
    """The points from `since` on, a day at a time. No transaction is open between days."""
    start = since
    while True:
        with context.read() as tx:
            first = epoch_store.next_epoch_time(tx.db, subject.key, start)
            if first == END_OF_TIME:
                points = list(_summary_points(tx, subject))
                break
            start = max(start, first - first % BIN_SECONDS)
            end = start - start % BIN_SECONDS + _DAY
            points = [*_epoch_points(tx, subject, start, end), *_bins(tx, subject, start, end)]
        yield points
        start = end
    yield [point for point in points if milliseconds_of(point) >= since * 1000]


def status_points(tx: ReadTransaction, subject: Subject) -> list[Point]:
    alerts = list_alerts(tx.db, subject.site, subject.id)
    name = influx_schema.subject_point(subject, round(tx.now.wall * 1000))
    return [name, *alert_points(tx, alerts)]


def alert_points(tx: ReadTransaction, alerts: list[Alert]) -> Iterator[Point]:
    """For one subject or site: each alert's opening, its last change and its present state."""
    latest: dict[str, Alert] = {}
    for alert in sorted(alerts, key=lambda alert: alert.changed_at):
        if alert.revision:
            before = latest.get(alert.kind)
            opened_at = max(alert.raised_at, before.changed_at + 1 if before else 0)
            opened = replace(alert, state="open", snoozed_until=None, withdrawn=False, updates=())
            yield influx_schema.alert_point(replace(opened, revision=0, changed_at=opened_at))
        yield influx_schema.alert_point(alert)
        latest[alert.kind] = alert
    for alert in latest.values():
        yield influx_schema.alert_state_point(alert, round(tx.now.wall * 1000))


def _epoch_points(tx: ReadTransaction, subject: Subject, start: int, end: int) -> Iterator[Point]:
    db, key = tx.db, subject.key
    epochs = epoch_store.read_epochs(db, key, start, end)
    late = set(late_times(db, key, start, end))
    provisionals = []
    for epoch, row in zip(epochs, epoch_store.scored_rows(db, key, start, end), strict=True):
        provisionals.append(
            Provisional(
                # Late data changes nothing until it is rescored.
                epoch._replace(count=None) if epoch.time in late else epoch,
                row.provisional,
                row.rest_provisional,
                row.provisional_probability,
                row.rest_provisional_probability,
                bool(row.warming_up),
            )
        )
        for track, state, probability in _finals(row):
            if state is not None:
                run = FinalRun(track, epoch.time, epoch.seconds, [state], [probability])
                yield from influx_schema.final_points(subject, run)
    yield from influx_schema.provisional_points(subject, provisionals)


def _finals(row: ScoredRow) -> list[tuple[Track, int | None, float | None]]:
    return [
        (Track.SLEEP, row.final, row.final_probability),
        (Track.REST, row.rest_final, row.rest_final_probability),
        (Track.STAGE, row.experimental_stage_final, None),
    ]


def _bins(tx: ReadTransaction, subject: Subject, start: int, end: int) -> Iterator[Point]:
    progress = get_progress(tx.db, subject.key)
    start, end = start + -start % BIN_SECONDS, min(end, progress.binned_through if progress else 0)
    if start < end:
        minutes = epoch_store.read_minutes(tx.db, subject.key, start, end)
        yield from influx_schema.activity_points(subject, minutes, tx.zone(subject.site))


def _summary_points(tx: ReadTransaction, subject: Subject) -> Iterator[Point]:
    zone = tx.zone(subject.site)
    for night in summaries.read_all_nights(tx.db, subject.key):
        yield influx_schema.night_point(subject, night, zone)
    for rhythm in summaries.read_rhythms(tx.db, subject.key):
        yield influx_schema.rhythm_point(subject, rhythm, zone)
    yield from influx_schema.away_points(subject, away_spans(tx.db, subject.key))
    yield from influx_schema.event_points(subject, read_events(tx.db, subject.key), zone)
    if progress := get_progress(tx.db, subject.key):
        yield from buffered_state_points(tx, subject, progress)
