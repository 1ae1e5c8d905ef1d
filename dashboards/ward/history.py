"""The costly part of a ward row: the last 24 h and the last night."""

from dataclasses import dataclass

import numpy as np

from dashboards.figures.display_states import (
    BIN_MINUTES,
    DisplayState,
    binned_states,
    display_states,
)
from dashboards.figures.period import whole_minutes
from dashboards.ward.minute_cache import CachedMinutes, read_cached
from storage.journal import Db
from storage.tables.progress import Progress
from storage.tables.summaries import read_nights
from stream_scoring.daily.clock import DAY, MINUTE
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Span, part

BIN_SECONDS = BIN_MINUTES * MINUTE
_LETTERS = dict(zip(DisplayState, "urso-", strict=True))
# A history is read again after this long, since a partly filled gap does not change Progress.
_FRESH_SECONDS = 120


@dataclass(frozen=True, eq=False)
class History:
    """`strip` has a letter for every five minutes of `cached`, in upper case while provisional."""

    cached: CachedMinutes
    read_at: int
    device: str | None
    strip: str
    rest_since: int | None  # when the rest track last changed
    night: Night | None

    def is_behind(self, progress: Progress, device: str | None, now: int) -> bool:
        is_old = not 0 <= now - self.read_at < _FRESH_SECONDS
        return is_old or (progress, device) != (self.cached.progress, self.device)


def strip_span(now: int) -> Span:
    end = now - now % BIN_SECONDS + BIN_SECONDS
    return Span(end - DAY, end)


def read_history(
    db: Db, progress: Progress, device: str | None, before: History | None, now: int
) -> History:
    # Reassigning a device moves stored epochs to another subject, so the cache is then stale.
    reusable = before.cached if before and before.device == device else None
    cached = read_cached(db, progress, strip_span(now), reusable, now)
    heard = part(cached.minutes, whole_minutes(Span(0, progress.newest)))
    return History(
        cached=cached,
        read_at=now,
        device=device,
        strip=_strip(heard),
        rest_since=_rest_since(heard, progress.rest),
        night=next(iter(read_nights(db, progress.subject, last=1)), None),
    )


def _strip(minutes: Minutes) -> str:
    if not (display_states(minutes) != DisplayState.MISSING).any():
        return ""
    letters = [_LETTERS[state] for state in binned_states(minutes).tolist()]
    for place in np.unique(np.flatnonzero(~minutes.final) // BIN_MINUTES).tolist():
        letters[place] = letters[place].upper()
    return "".join(letters)


def _rest_since(minutes: Minutes, rest: int) -> int | None:
    others = np.flatnonzero(minutes.rest != rest)
    if not len(others) or others[-1] == len(minutes) - 1:
        return None
    return minutes.start + MINUTE * (int(others[-1]) + 1)
