"""Picks the rest period that is a date's night, and decides when that choice is final."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import HOUR, MINUTE, local_date, local_time, whole_minute
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.periods import RestPeriod, rest_periods, tudor_locke
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import DiaryEntry, TimeSource
from stream_scoring.daily.spans import Span, part

# Local hours from the midnight that begins the night's date.
DAY_BOUNDARY_HOUR = 15  # a rest whose middle lies after this belongs to the coming night
NIGHT_HOURS = (21, 24 + 8)
FIRST_DECISION_HOUR = 24 + 8

LONGEST_REST_MINUTES = 18 * 60
FULL_NIGHT_MINUTES = 4 * 60
_SHORTEST_NIGHT_MINUTES = 30
_UP_FOR_FINAL = 2 * HOUR
_BRIEFLY_UP = 30 * MINUTE
_MARKER_REACH = 30 * MINUTE  # a press further from the rest's edge is mostly late or stray


class InBed(NamedTuple):
    span: Span
    bed_source: TimeSource = "estimate"
    get_up_source: TimeSource = "estimate"
    got_up: bool = True  # if not, the rest lasted all day, and `span` is the night's hours
    rest: Span | None = None  # the estimate, where markers may have replaced it


def night_date(at: int, zone: tzinfo) -> date:
    """The date of the night whose middle could be at this time."""
    day = local_date(at, zone)
    return day if at >= local_time(day, DAY_BOUNDARY_HOUR, zone) else day - timedelta(days=1)


@dataclass(frozen=True)
class NightSearch:
    """The search for the night of `evening`, from `search_from`, where the last night ended."""

    evening: date
    zone: tzinfo
    policy: Policy
    search_from: int
    diary: Sequence[DiaryEntry] = ()

    def at(self, hours: float) -> int:
        return local_time(self.evening, hours, self.zone)

    @cached_property
    def night_hours(self) -> Span:
        return Span(*map(self.at, NIGHT_HOURS))

    @cached_property
    def day(self) -> Span:
        """The 24 h that end with the night's hours."""
        return Span(self.at(NIGHT_HOURS[1] - 24), self.at(NIGHT_HOURS[1]))

    def diary_night(self) -> Span | None:
        """The diary's longest time in bed for this night, unless that is an afternoon nap."""
        spans: list[Span] = []
        for span in sorted(Span(*map(whole_minute, entry)) for entry in self.diary):
            if spans and self._is_one_night(spans[-1], span):
                span = Span(spans.pop().start, span.end)
            spans.append(span)
        own = [span for span in spans if self._could_be_night(RestPeriod(span, span.minutes))]
        return max(own, key=lambda span: span.minutes, default=None)

    @property
    def read_from(self) -> int:
        return min(self.day.start, self.cycle_from)

    @cached_property
    def cycle_from(self) -> int:
        written = self.diary_night()
        return min(self.search_from, written.start) if written else self.search_from

    def periods(self, minutes: Minutes) -> list[RestPeriod]:
        minutes = part(minutes, Span(self.cycle_from, minutes.end))
        if self.policy.night_method == "tudor-locke":
            # `main_rest` applies the minimum length, so that a period under way is not dropped.
            found = tudor_locke(
                minutes, shortest_minutes=0, longest_minutes=len(minutes), unfinished=True
            )
            return [RestPeriod(span, span.minutes) for span in found]
        return rest_periods(minutes, self.zone)

    def main_rest(self, periods: list[RestPeriod]) -> RestPeriod | None:
        """The longest candidate, with the minutes between 21:00 and 08:00 counting twice."""
        shortest = 160 if self.policy.night_method == "tudor-locke" else 0
        return max(
            (p for p in periods if p.rest_minutes >= shortest and self._could_be_night(p)),
            key=lambda period: period.rest_minutes + period.span.overlap_minutes(self.night_hours),
            default=None,
        )

    def wait_until(self, periods: list[RestPeriod], now: int) -> int | None:
        """When to look again, or None if the night is final on the periods known at `now`."""
        if written := self.diary_night():
            return written.end if now < written.end else None
        boundary = self.at(24 + DAY_BOUNDARY_HOUR)
        main = self.main_rest(periods)
        if main and main.rest_minutes >= FULL_NIGHT_MINUTES:
            if main.span.minutes >= LONGEST_REST_MINUTES and main.span.end == now:
                return None
            if now < main.span.end + _UP_FOR_FINAL:
                return max(main.span.end + _UP_FOR_FINAL, now + HOUR // 2)
            rivals = [p for p in periods if 0 <= p.span.start - main.span.end < _UP_FOR_FINAL]
            return now + HOUR if any(p.span.end == now for p in rivals) else None
        still_resting = any(p.span.end == now and p.span.middle < boundary for p in periods)
        return now + HOUR if now < boundary or still_resting else None

    def in_bed(self, minutes: Minutes, periods: list[RestPeriod]) -> InBed | None:
        """Bed and get-up time: from the diary, else from markers, else from the main rest."""
        if written := self.diary_night():
            return InBed(written, "diary", "diary")
        main = self.main_rest(periods)
        if main is None:
            return None
        if main.span.minutes >= LONGEST_REST_MINUTES and main.span.end == minutes.end:
            hours = self.night_hours
            return InBed(Span(hours.start, min(hours.end, minutes.end)), got_up=False)
        if not self.policy.use_markers or self.policy.night_method == "tudor-locke":
            return InBed(main.span)
        presses = minutes.start + MINUTE * np.flatnonzero(minutes.marker)
        presses = presses[presses >= self.cycle_from]
        bed = _nearest(presses[presses < main.span.middle].tolist(), main.span.start)
        get_up = _nearest(presses[presses > main.span.middle].tolist(), main.span.end)
        return InBed(
            Span(bed or main.span.start, get_up or main.span.end),
            "marker" if bed else "estimate",
            "marker" if get_up else "estimate",
            rest=main.span,
        )

    def _is_one_night(self, earlier: Span, later: Span) -> bool:
        """Whether two diary entries are pieces of this night, with a time up between them."""
        start, end = self.night_hours
        if later.start - earlier.end <= _BRIEFLY_UP:
            start, end = self.at(DAY_BOUNDARY_HOUR), self.at(24 + DAY_BOUNDARY_HOUR)
        is_short = Span(earlier.start, later.end).minutes < LONGEST_REST_MINUTES
        return is_short and start <= earlier.middle and later.middle < end

    def _could_be_night(self, period: RestPeriod) -> bool:
        if period.span.middle >= self.at(24 + DAY_BOUNDARY_HOUR):
            return False
        if period.rest_minutes >= FULL_NIGHT_MINUTES:
            return period.span.middle >= self.at(DAY_BOUNDARY_HOUR)
        return period.span.overlap_minutes(self.night_hours) >= _SHORTEST_NIGHT_MINUTES


def _nearest(presses: list[int], edge: int) -> int | None:
    near = [press for press in presses if abs(press - edge) <= _MARKER_REACH]
    return min(near, key=lambda press: abs(press - edge), default=None)
