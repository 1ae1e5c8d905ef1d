"""Keeps subjects' minutes between polls, and reads again only those that can have changed."""

from dataclasses import dataclass

from storage.journal import Db
from storage.tables.epochs import read_minutes
from storage.tables.progress import Progress
from stream_scoring.daily.clock import MINUTE, whole_minute
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.spans import Span, part

# Progress does not show a change to finals that another process makes, so all is read again then.
KEEP_SECONDS = 15 * 60


@dataclass(frozen=True)
class KeptMinutes:
    minutes: Minutes
    progress: Progress
    expires: float


def read_again(
    db: Db, progress: Progress, span: Span, kept: KeptMinutes | None, now: float
) -> KeptMinutes:
    """The subject's minutes in `span`. Those that were already final come from `kept`."""
    if kept is None or now >= kept.expires or not _carries_on(kept, progress, span):
        return KeptMinutes(read_minutes(db, progress.subject, *span), progress, now + KEEP_SECONDS)
    # The last final minute may share an epoch of 120 s with the first that is not.
    watermark = whole_minute(kept.progress.watermark) - 2 * MINUTE
    settled = max(span.start, min(watermark, kept.minutes.end, span.end))
    old = part(kept.minutes, Span(span.start, settled))
    new = read_minutes(db, progress.subject, settled, span.end)
    return KeptMinutes(old.joined(new) if len(old) else new, progress, kept.expires)


def _carries_on(kept: KeptMinutes, progress: Progress, span: Span) -> bool:
    before = kept.progress
    return (
        kept.minutes.start <= span.start
        and before.first == progress.first
        and before.watermark <= progress.watermark
        and before.newest <= progress.newest
    )
