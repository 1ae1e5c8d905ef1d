"""A resident's baseline: the medians and spreads of their recent valid days."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, tzinfo
from functools import cached_property
from statistics import median
from typing import NamedTuple, Self

from stream_scoring.daily.clock import (
    DAY_MINUTES,
    MINUTE,
    circular_median,
    clock_difference,
    clock_minutes,
    local_time,
)
from stream_scoring.daily.night_search import DAY_BOUNDARY_HOUR
from stream_scoring.daily.records import Usual
from stream_scoring.daily.spans import Span
from stream_scoring.daily.state import DaySummary

KEPT_DAYS = 28
ADOPT_AFTER_DAYS = 14  # a disruption this old, or lasting this long, is part of the baseline
_MIN_VALUES = 3
_MAD_TO_SD = 1.4826


class Typical(NamedTuple):
    """A median, and the median absolute deviation scaled to estimate an SD."""

    centre: float
    spread: float


@dataclass(frozen=True)
class Baseline:
    days: Sequence[DaySummary]
    zone: tzinfo

    @classmethod
    def before(
        cls, evening: date, history: Sequence[DaySummary], zone: tzinfo, least_days: int
    ) -> Self | None:
        """The baseline for the night of `evening`, or None while it has too few days."""
        today = evening.toordinal()
        days = [day for day in history if not day.disrupted or today - day.day > ADOPT_AFTER_DAYS]
        return cls(days, zone) if len(days) >= least_days else None

    def known(self, measure: str) -> list[float]:
        return [value for day in self.days if (value := getattr(day, measure)) is not None]

    def typical(self, measure: str) -> Typical | None:
        values = self.known(measure)
        return _typical(values) if len(values) >= _MIN_VALUES else None

    def always(self, measure: str) -> Typical:
        """`typical` for a measure that every day has."""
        return _typical([getattr(day, measure) for day in self.days])

    @cached_property
    def bed(self) -> Typical:
        return typical_time([day.bed_time for day in self.days], self.zone)

    @cached_property
    def get_up(self) -> Typical:
        return typical_time([day.get_up_time for day in self.days], self.zone)

    def usual_night(self, evening: date) -> Span:
        """The usual time in bed, laid on the night of `evening`."""
        length = (self.get_up.centre - self.bed.centre) % DAY_MINUTES
        boundary = DAY_BOUNDARY_HOUR * 60
        middle = (self.bed.centre + length / 2 - boundary) % DAY_MINUTES + boundary
        bed, get_up = (middle - length / 2) / 60, (middle + length / 2) / 60
        return Span(local_time(evening, bed, self.zone), local_time(evening, get_up, self.zone))

    def usual_nights(self, evening: date) -> list[Span]:
        """The usual night in local time and, after a daylight saving change, in UTC too.

        Some people follow the one and some the other. A rule takes whichever explains a night
        better, so the change of the clocks itself is never a disruption.
        """
        by_clock = self.usual_night(evening)
        body_bed = typical_time([day.bed_time for day in self.days], UTC).centre
        lag = round(clock_difference(body_bed, clock_minutes(by_clock.start, UTC))) * MINUTE
        by_body = Span(by_clock.start + lag, by_clock.end + lag)
        return [by_clock, by_body] if abs(lag) > MINUTE else [by_clock]

    def usual(self) -> Usual:
        naps = self.typical("nap_minutes")
        return Usual(
            days=len(self.days),
            bed_clock_minutes=round(self.bed.centre) % DAY_MINUTES,
            get_up_clock_minutes=round(self.get_up.centre) % DAY_MINUTES,
            total_sleep_minutes=round(self.always("total_sleep_minutes").centre),
            waso_minutes=round(self.always("waso_minutes").centre),
            up_minutes=round(self.always("up_minutes").centre),
            efficiency_percent=round(self.always("efficiency_percent").centre, 2),
            nap_minutes=round(naps.centre) if naps else None,
        )


def typical_time(times: Sequence[int], zone: tzinfo) -> Typical:
    clocks = [clock_minutes(at, zone) for at in times]
    centre = circular_median(clocks)
    return Typical(centre, _MAD_TO_SD * median(abs(clock_difference(c, centre)) for c in clocks))


def _typical(values: Sequence[float]) -> Typical:
    centre = median(values)
    return Typical(centre, _MAD_TO_SD * median(abs(value - centre) for value in values))
