"""A run of local days, and how its minutes lie on the wall clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from stream_scoring.daily.clock import (
    MINUTE,
    clock_minutes_from,
    local_date,
    local_time,
    whole_minute,
)
from stream_scoring.daily.night_search import DAY_BOUNDARY_HOUR
from stream_scoring.daily.report import Report
from stream_scoring.daily.spans import Span


class Stretch(NamedTuple):
    """A span without a change of the clocks. It starts `clock` minutes after midnight."""

    span: Span
    clock: int
    lap: int = 0  # in an hour that the clocks repeat: 1 the first time, 2 the second


@dataclass(frozen=True)
class DateRange:
    """Both dates are included."""

    first: date
    last: date
    zone: tzinfo
    opens_recording: bool = False

    @classmethod
    def of(cls, recorded: Span, zone: tzinfo) -> Self:
        first, last = local_date(recorded.start, zone), local_date(recorded.end - 1, zone)
        return cls(first, last, zone, opens_recording=True)

    def last_days(self, days: int | None, until: date | None = None) -> "DateRange":
        """At most `days` of these days, which end as near to `until` as they can."""
        last = max(self.first, min(until or self.last, self.last))
        length = (last - self.first).days + 1
        return self._part(last - timedelta(min(days or length, length) - 1), last)

    @property
    def days(self) -> list[date]:
        return [self.first + timedelta(n) for n in range((self.last - self.first).days + 1)]

    @property
    def span(self) -> Span:
        return Span(local_time(self.first, 0, self.zone), local_time(self.last, 24, self.zone))

    def drawn(self, recorded: Span) -> Span:
        """What plots show of `recorded`: these days, and the next one for the last night."""
        start, end = whole_minutes(recorded)
        return Span(max(start, self.span.start), min(end, local_time(self.last, 48, self.zone)))

    def holds(self, iso_date: str) -> bool:
        """Whether the date is in the range. A recording's first night may bear the date before."""
        first = self.first - timedelta(self.opens_recording)
        return first.isoformat() <= iso_date <= self.last.isoformat()

    def select(self, report: Report) -> Report:
        """The records of these days, the alerts in force on them, and those of the last night."""
        start, end = self.span.start, local_time(self.last, 24 + DAY_BOUNDARY_HOUR, self.zone)
        return Report(
            report.zone,
            [night for night in report.nights if self.holds(night.date)],
            [rhythm for rhythm in report.rhythms if self.holds(rhythm.date)],
            [a for a in report.alerts if a.raised_at < end and (a.cleared_at or end) >= start],
        )

    def split(self, most_days: int) -> list["DateRange"]:
        """Split into as few ranges of at most `most_days` as possible, of nearly equal length."""
        days = self.days
        parts = -(-len(days) // most_days)
        edges = [len(days) * n // parts for n in range(parts + 1)]
        return [self._part(days[a], days[b - 1]) for a, b in pairwise(edges)]

    def _part(self, first: date, last: date) -> "DateRange":
        return DateRange(first, last, self.zone, self.opens_recording and first == self.first)


def whole_minutes(recorded: Span) -> Span:
    """The minutes that a run of epochs fills. An epoch belongs to the minute of its midpoint."""
    return Span(*(whole_minute(at + MINUTE // 2) for at in recorded))


def stretches(day: date, zone: tzinfo) -> Iterator[Stretch]:
    """One for an ordinary day, two when the clocks go forward, up to four when they go back."""
    span = DateRange(day, day, zone).span
    clock = clock_minutes_from(span.start, span.minutes, zone)
    if not len(clock):
        return  # a zone that crossed the date line skipped this day
    lap = np.where(np.bincount(clock)[clock] > 1, 2, 0)
    lap[np.unique(clock, return_index=True)[1]] //= 2
    breaks = np.flatnonzero((np.diff(clock) != 1) | (np.diff(lap) != 0)) + 1
    for begin, end in pairwise([0, *breaks.tolist(), len(clock)]):
        within = Span(span.start + begin * MINUTE, span.start + end * MINUTE)
        yield Stretch(within, int(clock[begin]), int(lap[begin]))
