"""Compares the nights before and after a moment. It describes, and cannot tell a cause.

The interval is Welch's, with each side's number of nights replaced by its effective number under
first-order autocorrelation. docs/staff/events.md gives its coverage and its limits.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import local_date, local_time
from stream_scoring.daily.night_search import FIRST_DECISION_HOUR
from stream_scoring.daily.records import Night

WINDOW_NIGHTS = 14
MIN_NIGHTS = 5
_CONFIDENCE = 0.95
# So few nights estimate the correlation poorly, and one that is too low makes the interval too
# narrow. Above the upper limit, too few effective nights remain to say anything.
_CORRELATION_LIMITS = 0.3, 0.7
_DAILY_MEASURES = ("daily_sleep_minutes", "daily_rest_minutes", "daily_rest_bouts")
_MAIN_NIGHT_MEASURES = ("total_sleep_minutes", "waso_minutes", "nap_minutes")

Series = Mapping[int, float]  # by the number of the night, so that gaps are known


class Change(NamedTuple):
    """The means of one measure, and the 95% interval of after less before."""

    measure: str
    nights_before: int
    nights_after: int
    before: float
    after: float
    interval: tuple[float, float] | None  # None: too few nights, or no variation to judge by

    @property
    def difference(self) -> float:
        return self.after - self.before

    @property
    def is_clear(self) -> bool:
        return self.interval is not None and not self.interval[0] <= 0 <= self.interval[1]


class Comparison(NamedTuple):
    night: date  # the one that holds the moment, and counts for neither side
    nights_before: int
    nights_after: int
    changes: list[Change]

    @property
    def first(self) -> date:
        return self.night - timedelta(WINDOW_NIGHTS)

    @property
    def last(self) -> date:
        return self.night + timedelta(WINDOW_NIGHTS)


@lru_cache(maxsize=2048)  # every event is held against every other
def night_of(time: int, zone: tzinfo) -> date:
    """The night whose 24 h, from 08:00 to 08:00, hold this time."""
    yesterday = local_date(time, zone) - timedelta(1)
    return yesterday + timedelta(time >= local_time(yesterday, FIRST_DECISION_HOUR, zone))


def has_main_night(nights: Collection[Night]) -> bool:
    """For someone who sleeps in pieces or stays in bed, the "main" rest is an arbitrary one."""
    return 2 * sum(night.main_night for night in nights) > len(nights)


def compare(nights: Sequence[Night], time: int, zone: tzinfo) -> Comparison:
    """Only valid, final nights count."""
    middle = night_of(time, zone)
    counted = {(date.fromisoformat(n.date) - middle).days: n for n in nights if n.valid and n.final}
    before = {day: night for day, night in counted.items() if -WINDOW_NIGHTS <= day < 0}
    after = {day: night for day, night in counted.items() if 0 < day <= WINDOW_NIGHTS}
    sleeps_at_night = has_main_night(before.values()) and has_main_night(after.values())
    changes = []
    for measure in _DAILY_MEASURES + _MAIN_NIGHT_MEASURES * sleeps_at_night:
        a, b = _series(before, measure), _series(after, measure)
        if a and b:
            changes.append(Change(measure, len(a), len(b), _mean(a), _mean(b), interval(a, b)))
    return Comparison(middle, len(before), len(after), changes)


def interval(before: Series, after: Series) -> tuple[float, float] | None:
    from scipy.special import stdtrit  # slow to import

    sides = before, after
    if min(map(len, sides)) < MIN_NIGHTS or all(len(set(side.values())) == 1 for side in sides):
        return None
    residuals = [_residuals(side) for side in sides]
    correlation = _correlation(residuals)
    freedoms = np.array([_effective_nights(side, correlation) - 1 for side in sides])
    variances = np.array([np.mean(np.square([*side.values()])) for side in residuals]) / freedoms
    freedom = variances.sum() ** 2 / (variances**2 / freedoms).sum()
    margin = float(stdtrit(freedom, (1 + _CONFIDENCE) / 2)) * math.sqrt(variances.sum())
    difference = _mean(after) - _mean(before)
    return difference - margin, difference + margin


def _series(nights: Mapping[int, Night], measure: str) -> Series:
    values = {day: getattr(night, measure) for day, night in nights.items()}
    return {day: value for day, value in values.items() if value is not None}


def _mean(series: Series) -> float:
    return sum(series.values()) / len(series)


def _residuals(series: Series) -> Series:
    mean = _mean(series)
    return {day: value - mean for day, value in series.items()}


def _correlation(residuals: Sequence[Series]) -> float:
    """Of consecutive nights, over both sides. A short series gives (1 + 3r) / n too little."""
    products = [side[day] * side[day + 1] for side in residuals for day in side if day + 1 in side]
    squares = [value**2 for side in residuals for value in side.values()]
    estimate = np.mean(products) / np.mean(squares) if products else 0
    corrected = estimate + (1 + 3 * estimate) / (len(squares) / len(residuals) - 1)
    return float(np.clip(corrected, *_CORRELATION_LIMITS))


def _effective_nights(series: Series, correlation: float) -> float:
    """How many independent nights would give as precise a mean."""
    lags = np.abs(np.subtract.outer([*series], [*series]))
    return len(series) ** 2 / float((correlation**lags).sum())
