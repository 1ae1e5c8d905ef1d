"""A resident's baseline: the medians and spreads of their recent valid days."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, tzinfo
from functools import cached_property
from operator import attrgetter
from statistics import median
from typing import NamedTuple, Self

import numpy as np

from stream_scoring.daily.clock import (
    DAY_MINUTES,
    MINUTE,
    circular_median,
    clock_difference,
    clock_minutes,
    local_time,
    say_clock,
)
from stream_scoring.daily.movement import MAD_TO_SD
from stream_scoring.daily.night_search import DAY_BOUNDARY_HOUR, FULL_NIGHT_MINUTES
from stream_scoring.daily.records import Usual
from stream_scoring.daily.spans import Span
from stream_scoring.daily.state import BaselineState, DaySummary
from stream_scoring.operators import Floats

KEPT_DAYS = 28
ADOPT_AFTER_DAYS = 14  # a disruption this old, or lasting this long, is part of the baseline
MIN_VALUES = 3
_MAIN_NIGHT_SHARE = 0.7  # of the days
_MAIN_NIGHT_SPREAD_MINUTES = 120
_QUIETEST_HOURS = 7
_QUIET_FROM = (
    23,
    22,
    24,
    21,
    25,
    20,
    26,
)  # the hours at which they may begin; a tie takes the first


class Typical(NamedTuple):
    """A median, and the median absolute deviation scaled to estimate an SD."""

    centre: float
    spread: float


@dataclass(frozen=True)
class Baseline:
    days: Sequence[DaySummary]
    zone: tzinfo
    comparable: bool = True  # False while a new scorer's or device's sleep totals are learned
    _known: dict[str, list[float]] = field(default_factory=dict, compare=False, repr=False)
    _typicals: dict[str, Typical] = field(default_factory=dict, compare=False, repr=False)
    _usual_nights: dict[date, Span] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def before(
        cls, evening: date, state: BaselineState, zone: tzinfo, least_days: int
    ) -> Self | None:
        """The baseline for the night of `evening`, or None while it has too few days."""
        today = evening.toordinal()
        days = [d for d in state.days if not d.disrupted or today - d.day > ADOPT_AFTER_DAYS]
        return cls(days, zone, state.changed_at is None) if len(days) >= least_days else None

    def known(self, measure: str) -> Sequence[float]:
        if measure not in self._known:
            values = map(attrgetter(measure), self.days)
            self._known[measure] = [value for value in values if value is not None]
        return self._known[measure]

    def typical(self, measure: str) -> Typical | None:
        return self.always(measure) if len(self.known(measure)) >= MIN_VALUES else None

    def always(self, measure: str) -> Typical:
        """`typical` for a measure that every day has."""
        if measure not in self._typicals:
            self._typicals[measure] = typical_of(self.known(measure))
        return self._typicals[measure]

    @cached_property
    def has_main_night(self) -> bool:
        """Whether most days have one long rest, at about the same time, that holds most sleep."""
        nights = [
            (day.bed_time + day.get_up_time) // 2
            for day in self.days
            if day.bed_time
            and day.get_up_time
            and Span(day.bed_time, day.get_up_time).minutes >= FULL_NIGHT_MINUTES
            and day.total_sleep_minutes >= (day.nap_minutes or 0)
        ]
        return (
            len(nights) >= _MAIN_NIGHT_SHARE * len(self.days)
            and _typical_time(nights, self.zone).spread <= _MAIN_NIGHT_SPREAD_MINUTES
        )

    @cached_property
    def hourly_activity(self) -> Floats:
        """Shape (days, 24), from 0 for stillness to 1. An unknown hour takes the other days'."""
        table = np.frombuffer(b"".join(day.hourly_activity for day in self.days), np.uint8)
        is_known = table.reshape(-1, 24) <= 100
        if len(is_known) < MIN_VALUES:
            return np.empty((0, 24))
        hours = np.where(is_known, table.reshape(-1, 24) / 100, 0)
        days = is_known.sum(axis=0)
        overall = hours.sum() / max(1, days.sum())
        by_hour = np.where(days, hours.sum(axis=0) / np.maximum(days, 1), overall)
        return np.where(is_known, hours, by_hour)

    @cached_property
    def bed(self) -> Typical:
        return self._edge("bed_time", hours_later=0)

    @cached_property
    def get_up(self) -> Typical:
        return self._edge("get_up_time", hours_later=_QUIETEST_HOURS)

    def _edge(self, measure: str, hours_later: int) -> Typical:
        """An end of the main night, or else of the quietest hours at night."""
        if self.has_main_night:
            return _typical_time(self.known(measure), self.zone)
        two_days = np.tile(self.hourly_activity.sum(axis=0), 2)
        start = min(_QUIET_FROM, key=lambda hour: two_days[hour : hour + _QUIETEST_HOURS].sum())
        return Typical((start + hours_later) % 24 * 60, 0)

    def usual_night(self, evening: date) -> Span:
        """The usual time in bed, laid on the night of `evening`."""
        if evening not in self._usual_nights:
            length = (self.get_up.centre - self.bed.centre) % DAY_MINUTES
            boundary = DAY_BOUNDARY_HOUR * 60
            middle = (self.bed.centre + length / 2 - boundary) % DAY_MINUTES + boundary
            hours = (middle - length / 2) / 60, (middle + length / 2) / 60
            self._usual_nights[evening] = Span(*(local_time(evening, h, self.zone) for h in hours))
        return self._usual_nights[evening]

    def usual_nights(self, evening: date) -> list[Span]:
        """The usual night in local time and, after a daylight saving change, in UTC too.

        Some people follow the one and some the other. A rule takes whichever explains a night
        better, so the change of the clocks itself is never a disruption.
        """
        by_clock = self.usual_night(evening)
        if not self.has_main_night:
            return [by_clock]
        lag = round(clock_difference(self._utc_bed, clock_minutes(by_clock.start, UTC))) * MINUTE
        by_body = Span(by_clock.start + lag, by_clock.end + lag)
        return [by_clock, by_body] if abs(lag) > MINUTE else [by_clock]

    @cached_property
    def _utc_bed(self) -> float:
        return circular_median([at // MINUTE % DAY_MINUTES for at in self.known("bed_time")])

    def say_usual_hours(self) -> str:
        return f"{say_clock(self.bed.centre)} to {say_clock(self.get_up.centre)}"

    @cached_property
    def usual(self) -> Usual:
        naps, daily = self.typical("nap_minutes"), self.typical("daily_sleep_minutes")
        return Usual(
            days=len(self.days),
            bed_clock_minutes=round(self.bed.centre) % DAY_MINUTES,
            get_up_clock_minutes=round(self.get_up.centre) % DAY_MINUTES,
            total_sleep_minutes=round(self.always("total_sleep_minutes").centre),
            waso_minutes=round(self.always("waso_minutes").centre),
            up_minutes=round(self.always("up_minutes").centre),
            efficiency_percent=round(self.always("efficiency_percent").centre, 2),
            nap_minutes=round(naps.centre) if naps else None,
            daily_sleep_minutes=round(daily.centre) if daily else None,
        )


def _typical_time(times: Sequence[float], zone: tzinfo) -> Typical:
    clocks = [clock_minutes(int(at), zone) for at in times]
    centre = circular_median(clocks)
    return Typical(centre, MAD_TO_SD * median([abs(clock_difference(c, centre)) for c in clocks]))


def typical_of(values: Sequence[float]) -> Typical:
    centre = median(values)
    return Typical(centre, MAD_TO_SD * median([abs(value - centre) for value in values]))


def percentile(values: Sequence[float] | Floats, percent: int) -> float:
    """As `np.percentile` gives it, which takes ten times as long over so few values."""
    ordered, place = np.sort(values), (len(values) - 1) * (percent / 100)
    low, high = float(ordered[int(place)]), float(ordered[math.ceil(place)])
    share = place % 1
    return low + (high - low) * share if share < 0.5 else high - (high - low) * (1 - share)
