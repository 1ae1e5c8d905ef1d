"""The resident view's data."""

import threading
import zlib
from datetime import date, timedelta, tzinfo

from dashboards import words
from dashboards.figures.actogram import actogram
from dashboards.figures.care_events import CAUTION, HEADINGS
from dashboards.figures.period import DateRange
from dashboards.figures.spiral import spiral
from dashboards.figures.trends import trends
from dashboards.stored import period_of, stored_events, stored_report
from dashboards.templating import render
from dashboards.ward.minute_cache import CachedMinutes, read_cached
from dashboards.ward.rows import Json, alert_row
from storage.journal import Db
from storage.tables.alert_notes import notes_of
from storage.tables.alerts import list_alerts
from storage.tables.audit import who_answered
from storage.tables.care_events import read_events
from storage.tables.progress import Progress, get_progress
from storage.tables.subjects import Subject
from stream_scoring.daily.clock import MINUTE, local_date, whole_minute
from stream_scoring.daily.nights import average_nights
from stream_scoring.daily.spans import Span

MAX_DAYS = 28
_CACHED_PERIODS = 16
_ALERTS = 50


class ResidentViews:
    def __init__(self) -> None:
        self._lock = threading.Lock()  # one drawing at a time leaves room for ingest
        self._cached: dict[tuple[int, DateRange], CachedMinutes] = {}

    def view(
        self,
        db: Db,
        subject: Subject,
        zone: tzinfo,
        now: int,
        *,
        days: int,
        until: date | None = None,
        version: str = "",
    ) -> Json:
        """`figures` is HTML. It is None if the page's `version` is still current."""
        today = local_date(now, zone)
        alerts = list_alerts(db, subject.site, subject.id, limit=_ALERTS)
        names, notes = who_answered(db, alerts), notes_of(db, [alert.id for alert in alerts])
        view: Json = {
            "alerts": [alert_row(alert, zone, today, names, notes) for alert in alerts],
            "today": today.isoformat(),
            "period": None,
            "version": "",
            "figures": None,
        }
        if progress := get_progress(db, subject.key):
            period = period_of(progress, zone, days, until)
            view["period"] = _paging(period, progress, days)
            moments = (progress.first, progress.newest, progress.watermark, now)
            events_digest = zlib.crc32(repr(read_events(db, subject.key)).encode())
            shown = (subject.key, progress.revised_at, events_digest, period.first, period.last)
            view["version"] = "-".join(map(str, (*shown, *(t // MINUTE for t in moments))))
            if view["version"] != version:
                with self._lock:
                    view["figures"] = self._figures(db, subject, progress, period, now)
        else:
            events = stored_events(db, subject, zone, None)
            view["figures"] = render("ward/resident.html", period=None, events=events)
        return view

    def _figures(
        self, db: Db, subject: Subject, progress: Progress, period: DateRange, now: int
    ) -> str:
        place = progress.subject, period
        span = period.drawn(Span(progress.first, max(whole_minute(now) - MINUTE, progress.newest)))
        cached = self._cached[place] = read_cached(
            db, progress, span, self._cached.pop(place, None), now
        )
        if len(self._cached) > _CACHED_PERIODS:
            del self._cached[next(iter(self._cached))]
        report = stored_report(db, subject, period)
        nights, rhythms = report.nights, report.rhythms
        events = stored_events(db, subject, period.zone, period)
        return render(
            "ward/resident.html",
            period=period,
            actogram=actogram(cached.minutes, period, events),
            events=events,
            headings=HEADINGS,
            caution=CAUTION,
            spiral=spiral(cached.minutes, nights, period),
            trends=trends(nights, rhythms, period, events),
            nights=nights[::-1],
            mean=average_nights(nights, period.zone),
            rhythms=rhythms[::-1],
        )


def _paging(period: DateRange, progress: Progress, days: int) -> Json:
    """`earlier` and `later` are values for `until`. Without one, a view follows the newest data."""
    whole = period_of(progress, period.zone, None, None)
    later = period.last + timedelta(days)
    return {
        "label": f"{words.day(period.first)} to {words.day(period.last, year=True)}",
        "earlier": str(period.first - timedelta(1)) if period.first > whole.first else None,
        "later": str(later) if later < whole.last else None,
        "is_newest": period.last == whole.last,
    }
