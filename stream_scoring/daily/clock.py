"""Local times of day, their circular statistics, and their wording in messages."""

import math
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from statistics import median

import numpy as np

from stream_scoring.operators import Ints

MINUTE = 60
HOUR = 3600
DAY = 86400
DAY_MINUTES = 1440
_TWO_DAYS = np.arange(2 * DAY_MINUTES) % DAY_MINUTES


@lru_cache(maxsize=256)  # each check of a night asks for the same few hours
def local_time(day: date, hours: float, zone: tzinfo) -> int:
    """When the wall clock shows `hours` after the midnight that begins `day`; 31 is 07:00 next day.

    A time that the clocks repeat is its first occurrence, and one they skip comes an hour later.
    """
    wall = datetime.combine(day, time(), zone) + timedelta(minutes=round(hours * 60))
    return whole_minute(int(wall.timestamp()))


def local_date(at: int, zone: tzinfo) -> date:
    return datetime.fromtimestamp(at, zone).date()


def whole_minute(at: int) -> int:
    return at - at % MINUTE


def clock_minutes(at: int, zone: tzinfo) -> int:
    """Minutes after local midnight, as the wall clock shows them."""
    wall = datetime.fromtimestamp(at, zone)
    return wall.hour * 60 + wall.minute


def clock_minutes_from(start: int, size: int, zone: tzinfo) -> Ints:
    """`clock_minutes` of consecutive minutes. The zone may change its offset once a day."""
    if size == 0:
        return np.empty(0, dtype=np.int64)
    first, last = clock_minutes(start, zone), clock_minutes(start + (size - 1) * MINUTE, zone)
    if size <= DAY_MINUTES and (first + size - 1) % DAY_MINUTES == last:
        return _TWO_DAYS[first : first + size].copy()
    half = min(DAY_MINUTES, size // 2)
    later = clock_minutes_from(start + half * MINUTE, size - half, zone)
    return np.concatenate([clock_minutes_from(start, half, zone), later])


def clock_difference(later: float, earlier: float) -> float:
    """Minutes from one time of day to another, the short way round: -720 to 720."""
    return (later - earlier + DAY_MINUTES / 2) % DAY_MINUTES - DAY_MINUTES / 2


def _resultant(times: Sequence[float]) -> complex:
    return complex(np.exp(2j * np.pi * np.asarray(times) / DAY_MINUTES).mean())


def circular_mean(times: Sequence[float]) -> float | None:
    """The mean of times of day, in minutes after midnight. None if they cancel out."""
    if not times or abs(resultant := _resultant(times)) < 1e-9:
        return None
    minutes = math.atan2(resultant.imag, resultant.real) * DAY_MINUTES / math.tau
    return round(minutes, 6) % DAY_MINUTES


def circular_sd(times: Sequence[float]) -> float | None:
    """sqrt(-2 ln R) in minutes, where R is the length of the mean unit vector."""
    if len(times) < 2 or (length := abs(_resultant(times))) < 1e-9:
        return None
    return math.sqrt(max(0.0, -2 * math.log(length))) * DAY_MINUTES / math.tau


def circular_median(times: Sequence[float]) -> float:
    """The median, after unrolling the clock around the time nearest to all the others."""
    clocks = np.asarray(times)
    apart = (clocks - clocks[:, None] + DAY_MINUTES // 2) % DAY_MINUTES - DAY_MINUTES // 2
    centre = np.abs(apart).sum(axis=1).argmin()
    return float(clocks[centre] + median(apart[centre].tolist())) % DAY_MINUTES


def say_clock(minutes: float) -> str:
    hour, minute = divmod(round(minutes) % DAY_MINUTES, 60)
    return f"{hour:02}:{minute:02}"


def say_day(day: date) -> str:
    return f"{day:%a} {day.day} {day:%b}"


def say_moment(at: int, zone: tzinfo) -> str:
    """With its date, so that a message stays true whenever it is read."""
    return f"{say_clock(clock_minutes(at, zone))} on {say_day(local_date(at, zone))}"


def say_duration(minutes: float) -> str:
    hours, rest = divmod(round(minutes), 60)
    if not hours:
        return f"{rest} min"
    return f"{hours} h {rest} min" if rest else f"{hours} h"
