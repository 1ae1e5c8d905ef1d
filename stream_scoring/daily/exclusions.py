"""What staff say is not to count: the spans in which a resident was away, and single nights."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stream_scoring.daily.clock import MINUTE
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.night_search import NightSearch
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Read, Span
from stream_scoring.epochs import State

AWAY, EXCLUDED = "away", "excluded by staff"  # as a night's `invalid_reason`
_BLANK_MINUTE: dict[str, Any] = {
    **dict.fromkeys(("count", "reading"), np.nan),
    **dict.fromkeys(("marker", "has_wear_flag"), False),
    **dict.fromkeys(
        ("sleep", "rest", "provisional_sleep", "provisional_rest"), np.int8(State.MISSING)
    ),
}


@dataclass(frozen=True)
class Exclusions:
    away: Sequence[Span] = ()  # in order, and apart
    nights: Collection[str] = ()  # their dates

    def away_during(self, start: int, end: int) -> Iterator[Span]:
        """The spans, widened to whole minutes, that touch the time from `start` through `end`."""
        for span in self.away:
            span = Span(span.start - span.start % MINUTE, span.end + -span.end % MINUTE)
            if span.start <= end and start < span.end:
                yield span

    def is_away(self, start: int, end: int | None = None) -> bool:
        return any(self.away_during(start, start if end is None else end))

    def masking(self, read: Read) -> Read:
        """Whatever a device sends while its wearer is away reads as missing."""
        return partial(self._masked, read) if self.away else read

    def reason_for(self, search: NightSearch, night: Night) -> str | None:
        """Why this night does not count, if it is for one of these."""
        if night.date in self.nights:
            return EXCLUDED
        needed = [Span(search.at(24), search.at(24 + 6))]
        if night.bed_time and night.get_up_time:
            needed.append(Span(night.bed_time, night.get_up_time))
        if not (night.valid and night.bed_time):
            needed.append(search.night_hours)
        return AWAY if any(self.is_away(span.start, span.end - 1) for span in needed) else None

    def _masked(self, read: Read, start: int, end: int) -> Minutes:
        minutes, spans = read(start, end), list(self.away_during(start, end))
        if not spans:
            return minutes
        times = minutes.start + MINUTE * np.arange(len(minutes))
        is_away = np.any([(span.start <= times) & (times < span.end) for span in spans], axis=0)
        blanked: dict[str, Any] = {
            name: np.where(is_away, blank, getattr(minutes, name))
            for name, blank in _BLANK_MINUTE.items()
        }
        return replace(minutes, **blanked)
