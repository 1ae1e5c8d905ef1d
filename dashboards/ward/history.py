"""The costly part of a ward row: the last 24 h and the last night."""

from dataclasses import dataclass

import numpy as np

from dashboards.figures.looks import BIN_MINUTES, Look, binned_looks, looks
from dashboards.figures.period import whole_minutes
from dashboards.ward.minute_cache import KeptMinutes, read_again
from storage.journal import Db
from storage.tables.progress import Progress
from storage.tables.summaries import read_nights
from stream_scoring.daily.clock import DAY, MINUTE
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Span, part

BIN_SECONDS = BIN_MINUTES * MINUTE
_LETTERS = dict(zip(Look, "urso-", strict=True))
# Filling part of a hole leaves Progress as it was.
_FRESH_SECONDS = 120


@dataclass(frozen=True, eq=False)
class History:
    """`strip` has a letter for every five minutes of `kept`, in upper case while provisional."""

    kept: KeptMinutes
    read_at: int
    device: str | None
    strip: str
    rest_since: int | None  # when the rest track last changed
    night: Night | None

    def is_behind(self, progress: Progress, device: str | None, now: int) -> bool:
        is_old = not 0 <= now - self.read_at < _FRESH_SECONDS
        return is_old or (progress, device) != (self.kept.progress, self.device)


def strip_span(now: int) -> Span:
    end = now - now % BIN_SECONDS + BIN_SECONDS
    return Span(end - DAY, end)


def read_history(
    db: Db, progress: Progress, device: str | None, before: History | None, now: int
) -> History:
    # A device that changes hands takes stored epochs with it.
    reusable = before.kept if before and before.device == device else None
    kept = read_again(db, progress, strip_span(now), reusable, now)
    heard = part(kept.minutes, whole_minutes(Span(0, progress.newest)))
    return History(
        kept=kept,
        read_at=now,
        device=device,
        strip=_strip(heard),
        rest_since=_rest_since(heard, progress.rest),
        night=next(iter(read_nights(db, progress.subject, last=1)), None),
    )


def _strip(minutes: Minutes) -> str:
    if not (looks(minutes) != Look.MISSING).any():
        return ""
    letters = [_LETTERS[look] for look in binned_looks(minutes).tolist()]
    for place in np.unique(np.flatnonzero(~minutes.final) // BIN_MINUTES).tolist():
        letters[place] = letters[place].upper()
    return "".join(letters)


def _rest_since(minutes: Minutes, rest: int) -> int | None:
    others = np.flatnonzero(minutes.rest != rest)
    if not len(others) or others[-1] == len(minutes) - 1:
        return None
    return minutes.start + MINUTE * (int(others[-1]) + 1)
