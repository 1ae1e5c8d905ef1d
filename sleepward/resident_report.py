"""A resident's report, from what the service has already found and stored."""

from datetime import date
from functools import partial

from dashboards.report.study import Study
from dashboards.stored import period_of, stored_report
from sleepward.service.home import View, scoring_of
from sleepward.service.review import policy_of
from storage.epochs import epoch_lengths, read_minutes
from storage.journal import get_meta
from storage.progress import get_progress
from storage.subjects import Subject
from stream_scoring.daily.spans import Span
from stream_scoring.errors import NotFoundError


def resident_study(
    view: View, subject: Subject, days: int | None, until: date | None, *, simulated: bool = False
) -> Study:
    """It reads through `view`, so use it before that ends."""
    progress = get_progress(view.db, subject.key)
    if progress is None:
        raise NotFoundError(f"{subject.site}/{subject.id} has no data yet")
    period = period_of(progress, view.zone(subject.site), days, until)
    return Study(
        title=subject.label,
        origin=f"Site {subject.site}, id {subject.id}",
        period=period,
        recorded=Span(progress.first, progress.newest),
        read=partial(read_minutes, view.db, subject.key),
        report=stored_report(view.db, subject, period),
        epoch_seconds=epoch_lengths(view.db, subject.key, *period.span),
        scoring=scoring_of(view.settings, subject.site, subject),
        policy=policy_of(view, subject),
        is_live=True,
        simulated=simulated or bool(get_meta(view.db, "simulated")),
    )
