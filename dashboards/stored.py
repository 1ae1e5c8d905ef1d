"""A period of one subject's records in the journal."""

from datetime import date, tzinfo
from typing import cast

from dashboards.figures.care_events import ShownEvent, shown_events
from dashboards.figures.period import DateRange
from storage.journal import Db
from storage.tables.alerts import list_alerts
from storage.tables.care_events import read_events
from storage.tables.progress import Progress
from storage.tables.subjects import Subject
from storage.tables.summaries import read_nights, read_rhythms
from stream_scoring.daily.alerts import ReportedAlert
from stream_scoring.daily.records import Category
from stream_scoring.daily.report import Report
from stream_scoring.daily.spans import Span


def period_of(progress: Progress, zone: tzinfo, days: int | None, until: date | None) -> DateRange:
    return DateRange.of(Span(progress.first, progress.newest), zone).last_days(days, until)


def stored_events(
    db: Db, subject: Subject, zone: tzinfo, period: DateRange | None
) -> list[ShownEvent]:
    events = read_events(db, subject.key)
    return shown_events(events, read_nights(db, subject.key) if events else [], zone, period)


def stored_report(db: Db, subject: Subject, period: DateRange) -> Report:
    """An alert counts as cleared when it was resolved, by staff or by itself."""
    alerts = [
        ReportedAlert(
            kind=alert.kind,
            category=cast(Category, alert.category),
            raised_at=alert.raised_at,
            message=alert.message,
            severity=alert.severity,
            provisional=alert.provisional,
            updates=alert.updates,
            withdrawn=alert.withdrawn,
            cleared_at=alert.changed_at if alert.state == "resolved" else None,
        )
        for alert in reversed(list_alerts(db, subject.site, subject.id))
    ]
    nights, rhythms = read_nights(db, subject.key), read_rhythms(db, subject.key)
    return period.select(Report(period.zone, nights, rhythms, alerts))
