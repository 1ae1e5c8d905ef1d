"""A resident's report, from what the service has already found and stored."""

from datetime import date
from functools import partial

from dashboards.report.study import Study
from dashboards.stored import period_of, stored_events, stored_report
from sleepward.processing.aggregation import policy_of
from sleepward.runtime.context import ReadTransaction, scoring_of
from storage.journal import get_meta
from storage.tables.epochs import epoch_lengths, read_minutes
from storage.tables.progress import get_progress
from storage.tables.subjects import Subject
from stream_scoring.daily.spans import Span
from stream_scoring.errors import NotFoundError


def resident_study(
    tx: ReadTransaction,
    subject: Subject,
    days: int | None,
    until: date | None,
    *,
    simulated: bool = False,
) -> Study:
    """It reads through `tx`, so use it before that ends."""
    progress = get_progress(tx.db, subject.key)
    if progress is None:
        raise NotFoundError(f"{subject.site}/{subject.id} has no data yet")
    period = period_of(progress, tx.zone(subject.site), days, until)
    return Study(
        title=subject.label,
        origin=f"Site {subject.site}, id {subject.id}",
        period=period,
        recorded=Span(progress.first, progress.newest),
        read=partial(read_minutes, tx.db, subject.key),
        report=stored_report(tx.db, subject, period),
        epoch_seconds=epoch_lengths(tx.db, subject.key, *period.span),
        scoring=scoring_of(tx.settings, subject.site, subject),
        policy=policy_of(tx, subject),
        events=stored_events(tx.db, subject, period.zone, period),
        is_live=True,
        simulated=simulated or bool(get_meta(tx.db, "simulated")),
    )
