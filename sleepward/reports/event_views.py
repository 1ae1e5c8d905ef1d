"""Care events and their comparisons, as the API and the command line show them."""

from dashboards.figures.care_events import neighbours
from sleepward.reports.views import Json, iso
from sleepward.runtime.context import ReadTransaction
from storage.tables.care_events import CareEvent, read_events
from storage.tables.subjects import Subject
from storage.tables.summaries import read_nights
from stream_scoring.daily.clock import local_date
from stream_scoring.daily.comparison import Change, compare

COLUMNS = ("id", "at", "kind", "note")


def event(tx: ReadTransaction, subject: Subject, event: CareEvent) -> Json:
    day = local_date(event.time, tx.zone(subject.site)).isoformat()
    at = iso(tx, subject.site, event.time) if event.has_time else day
    return {"id": event.id, "at": at, "kind": event.kind, "note": event.note}


def events(tx: ReadTransaction, subject: Subject) -> list[Json]:
    return [event(tx, subject, each) for each in read_events(tx.db, subject.key)]


def comparison(tx: ReadTransaction, subject: Subject, about: CareEvent) -> Json:
    zone = tx.zone(subject.site)
    found = compare(read_nights(tx.db, subject.key), about.time, zone)
    others = neighbours(about, read_events(tx.db, subject.key), zone)
    return {
        "event": event(tx, subject, about),
        "first_night": found.first.isoformat(),
        "night_left_out": found.night.isoformat(),
        "last_night": found.last.isoformat(),
        "nights_before": found.nights_before,
        "nights_after": found.nights_after,
        "changes": [_change(change) for change in found.changes],
        "other_events": [event(tx, subject, other) for other in others],
    }


def _change(change: Change) -> Json:
    low, high = (round(end, 1) for end in change.interval) if change.interval else (None, None)
    return {
        "measure": change.measure,
        "nights_before": change.nights_before,
        "nights_after": change.nights_after,
        "mean_before": round(change.before, 1),
        "mean_after": round(change.after, 1),
        "difference": round(change.difference, 1),
        "low_95": low,
        "high_95": high,
    }
