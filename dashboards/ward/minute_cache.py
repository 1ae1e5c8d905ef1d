"""Caches subjects' minutes between polls, and reads again only those that can have changed."""

from dataclasses import dataclass

from storage.journal import Db
from storage.tables.epochs import read_minutes
from storage.tables.progress import Progress
from stream_scoring.daily.clock import MINUTE, whole_minute
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.spans import Span, part

# The cache expires, since Progress does not show when another process changes finals.
CACHE_SECONDS = 15 * 60


@dataclass(frozen=True)
class CachedMinutes:
    minutes: Minutes
    progress: Progress
    expires: float


def read_cached(
    db: Db, progress: Progress, span: Span, cached: CachedMinutes | None, now: float
) -> CachedMinutes:
    """The subject's minutes in `span`. Those that were already final come from `cached`."""
    if cached is None or now >= cached.expires or not _is_reusable(cached, progress, span):
        return CachedMinutes(
            read_minutes(db, progress.subject, *span), progress, now + CACHE_SECONDS
        )
    # The last final minute may share an epoch of 120 s with the first that is not.
    watermark = whole_minute(cached.progress.watermark) - 2 * MINUTE
    settled = max(span.start, min(watermark, cached.minutes.end, span.end))
    old = part(cached.minutes, Span(span.start, settled))
    new = read_minutes(db, progress.subject, settled, span.end)
    return CachedMinutes(old.joined(new) if len(old) else new, progress, cached.expires)


def _is_reusable(cached: CachedMinutes, progress: Progress, span: Span) -> bool:
    before = cached.progress
    return (
        cached.minutes.start <= span.start
        and (before.first, before.revised_at) == (progress.first, progress.revised_at)
        and before.watermark <= progress.watermark
        and before.newest <= progress.newest
    )
