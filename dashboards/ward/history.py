"""The costly part of a ward row: the last 24 h and the last night."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dashboards.figures.display_states import (
    BIN_MINUTES,
    DisplayState,
    binned_states,
    display_states,
)
from dashboards.figures.period import whole_minutes
from dashboards.ward.minute_cache import CachedMinutes, read_cached
from dashboards.ward.steady_state import States, steady_state
from storage.journal import Db
from storage.tables.progress import Progress
from storage.tables.summaries import read_nights
from stream_scoring.daily.clock import DAY, DAY_MINUTES, MINUTE
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.movement import Movement
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Span, part, up
from stream_scoring.epochs import State

BIN_SECONDS = BIN_MINUTES * MINUTE
_LETTERS = dict(zip(DisplayState, "urso-", strict=True))
# A history is read again after this long, since a partly filled gap does not change Progress.
_FRESH_SECONDS = 120
_STILL_MINUTES = 30
MOTIONLESS_MINUTES = 4 * 60


@dataclass(frozen=True, eq=False)
class History:
    """`strip` has a letter for every five minutes of `cached`, in upper case while provisional."""

    cached: CachedMinutes
    read_at: int
    device: str | None
    strip: str
    rest_since: int | None  # when the rest track last changed
    still_since: int | None  # by the counts, if that is `_STILL_MINUTES` or more
    night: Night | None
    steady: States | None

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
    still_since = stillness_began(heard)
    if still_since is not None:  # no scorer may draw a motionless person as up
        is_still = heard.start + MINUTE * np.arange(len(heard)) >= still_since
        heard = replace(heard, rest=np.where(is_still & up(heard), State.SLEEP, heard.rest))
    return History(
        cached=cached,
        read_at=now,
        device=device,
        strip=_strip(heard),
        rest_since=_rest_since(heard, progress.rest),
        still_since=still_since,
        night=next(iter(read_nights(db, progress.subject, last=1)), None),
        steady=steady_state(heard),
    )


def stillness_began(minutes: Minutes) -> int | None:
    readings = minutes.reading
    if len(minutes) and minutes.sleep[-1] == State.OFF_WRIST and np.isnan(readings[-1]):
        return None  # the device itself says so
    # A whole day on one level is a noise floor, though the peak that would show it has passed.
    is_whole_day = np.count_nonzero(~np.isnan(readings)) > 0.8 * DAY_MINUTES
    if is_whole_day and Movement(readings, math.inf).still_minutes(strays=24) == len(readings):
        return minutes.start
    if np.count_nonzero(~np.isnan(readings[-_STILL_MINUTES:])) < _STILL_MINUTES / 2:
        return None
    peak = float(np.nanmax(readings, initial=0))
    still = Movement(readings, peak).still_minutes(strays=4)
    if still < MOTIONLESS_MINUTES:
        still = Movement(readings, peak).still_minutes(strays=2)
    if still < _STILL_MINUTES:
        return None
    first_seen = int(np.argmax(~np.isnan(readings[-still:])))
    return minutes.end - (still - first_seen) * MINUTE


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
