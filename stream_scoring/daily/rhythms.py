"""Rest-activity rhythm measures over seven local days.

Counts are used as they are: not binarised, not logged. Unworn minutes are left out of every sum and
never filled in. Times of day are the wall clock's; intervals, as in IV and SRI, are elapsed time.
"""

from dataclasses import replace
from datetime import date, timedelta, tzinfo
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import DAY_MINUTES, clock_minutes_from, local_time
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.records import Rhythm
from stream_scoring.daily.spans import Span, count_true, worn
from stream_scoring.operators import Floats, Ints

WINDOW_DAYS = 7
_MIN_DAYS = 3  # of worn time, or of pairs less one day; below that a measure is unknown
_MIN_MINUTES_IN_HOUR = 30
_MIN_PROFILE_SHARE = 0.9  # of the minutes of the day, each seen on some day
_PERIOD_HOURS = np.arange(160, 321) / 10


class _Clock(NamedTuple):
    """The wall clock over a window."""

    minute_of_day: Ints  # of each minute
    hour: Ints  # for each minute, the number of its clock hour, as they passed
    hour_of_day: Ints  # of each of those hours


def rhythm_window(day: date, zone: tzinfo) -> Span:
    return Span(
        local_time(day - timedelta(days=WINDOW_DAYS - 1), 0, zone), local_time(day, 24, zone)
    )


def measure_rhythm(day: date, minutes: Minutes, zone: tzinfo) -> Rhythm:
    """The rhythm of `minutes`, which cover `rhythm_window(day, zone)`."""
    if not (worn_minutes := count_true(worn(minutes))):
        return Rhythm(day.isoformat())
    clock, hour, hour_of_day = _clock(minutes.start, len(minutes), zone)
    counts = minutes.count
    if not (present := np.isfinite(counts)).all():
        clock, hour, counts = clock[present], hour[present], counts[present]
    hourly = _means_by(hour, counts, len(hour_of_day), _MIN_MINUTES_IN_HOUR)
    profile = _means_by(clock, counts, DAY_MINUTES)
    known_hourly, known_profile = _known(hourly), _known(profile)
    sri, pairs = sleep_regularity(minutes)
    seen = Rhythm(
        day.isoformat(),
        coverage_percent=round(100 * (worn_minutes / len(minutes)), 1),
        hourly_coverage_percent=round(100 * (len(known_hourly) / len(hourly)), 1),
        sri_coverage_percent=round(100 * pairs / (len(minutes) - DAY_MINUTES), 1),
        sleep_regularity_index=_rounded(sri) if pairs >= (_MIN_DAYS - 1) * DAY_MINUTES else None,
    )
    profile_share = len(known_profile) / DAY_MINUTES
    if worn_minutes < _MIN_DAYS * DAY_MINUTES or profile_share < _MIN_PROFILE_SHARE:
        return seen
    (l5, l5_onset), (m10, m10_onset) = least_active(profile, 5), most_active(profile, 10)
    mesor, amplitude, acrophase = cosinor(clock, counts)
    varies = _varies(known_profile)
    seen = replace(
        seen,
        l5_counts=_rounded(l5),
        l5_onset_clock_minutes=l5_onset if varies else None,
        m10_counts=_rounded(m10),
        m10_onset_clock_minutes=m10_onset if varies else None,
        relative_amplitude=_rounded((m10 - l5) / (m10 + l5)) if m10 else None,
        mesor_counts=_rounded(mesor),
        amplitude_counts=_rounded(amplitude),
        acrophase_clock_minutes=round(acrophase) % DAY_MINUTES if _rounded(amplitude) else None,
    )
    if len(known_hourly) < _MIN_DAYS * 24 or not _varies(known_hourly):
        return seen
    return replace(
        seen,
        interdaily_stability=_rounded(interdaily_stability(hourly, hour_of_day)),
        intradaily_variability=_rounded(intradaily_variability(hourly)),
        dominant_period_hours=dominant_period(hourly),
    )


def interdaily_stability(hourly: Floats, hour_of_day: Ints) -> float:
    """IS, 0 to 1: the share of the hourly variance that the hour of the day explains.

    Each hour of the day weighs as often as it was seen. Without gaps that is the usual
    N sum((x_h - m)^2) / (24 sum((x - m)^2)), and with them it cannot pass 1.
    """
    present = np.isfinite(hourly)
    hourly, hour_of_day = hourly[present], hour_of_day[present]
    expected = _means_by(hour_of_day, hourly, 24)[hour_of_day]
    return _variance(expected) / _variance(hourly)


def intradaily_variability(hourly: Floats) -> float | None:
    """IV: the mean squared step between neighbouring hours over the population variance.

    Near 0 for a sine and 2 for noise. No step is taken across a gap.
    """
    steps = _known(hourly[1:] - hourly[:-1])
    return _mean_square(steps) / _variance(_known(hourly)) if len(steps) else None


def least_active(profile: Floats, hours: int) -> tuple[float, int]:
    """The mean count and the onset of the average day's quietest hours, which may span midnight."""
    means = _circular_window_means(profile, hours * 60)
    return float(means.min()), int(means.argmin())


def most_active(profile: Floats, hours: int) -> tuple[float, int]:
    means = _circular_window_means(profile, hours * 60)
    return float(means.max()), int(means.argmax())


def sleep_regularity(minutes: Minutes) -> tuple[float | None, int]:
    """SRI, -100 to 100, and the number of pairs: 200 P(same sleep state 24 h apart) - 100."""
    present = worn(minutes)
    valid = present[DAY_MINUTES:] & present[:-DAY_MINUTES]
    same = minutes.sleep[DAY_MINUTES:] == minutes.sleep[:-DAY_MINUTES]
    pairs = count_true(valid)
    return (200 * count_true(same & valid) / pairs - 100 if pairs else None), pairs


def cosinor(clock: Ints, counts: Floats) -> tuple[float, float, float]:
    """Mesor, amplitude and the minute of the peak, of the least-squares 24 h cosine."""
    design = _daily_design().take(clock, axis=-1)
    mesor, cosine, sine = np.linalg.solve(design @ design.T, design @ counts)
    peak = np.arctan2(sine, cosine) * DAY_MINUTES / (2 * np.pi)
    return float(mesor), float(np.hypot(cosine, sine)), float(peak % DAY_MINUTES)


def dominant_period(hourly: Floats) -> float:
    """The period, 16 to 32 h in steps of 0.1, whose cosine fits the hourly means best.

    This is the peak of the Lomb-Scargle periodogram with a floating mean: the variance that each
    period's cosine and sine explain, from their covariances with each other and with the values.
    """
    present = np.isfinite(hourly)
    deviations = np.where(present, hourly - _known(hourly).sum() / count_true(present), 0)
    yc, ys = _waves(len(hourly)) @ deviations
    cc, ss, cs = _wave_covariances(present.tobytes())
    explained = (ss * yc**2 + cc * ys**2 - 2 * cs * yc * ys) / (cc * ss - cs**2)
    return float(_PERIOD_HOURS[explained.argmax()])


@cache
def _daily_design() -> Floats:
    angles = 2 * np.pi * np.arange(DAY_MINUTES) / DAY_MINUTES
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])


@lru_cache(maxsize=3)  # a week has 167 to 169 hours
def _waves(hours: int) -> Floats:
    """The cosine and the sine, each for every period and hour."""
    angles = 2 * np.pi * np.arange(hours) / _PERIOD_HOURS[:, None]
    return np.stack([np.cos(angles), np.sin(angles)])


@lru_cache(maxsize=32)  # most weeks lack no hour
def _wave_covariances(present: bytes) -> tuple[Floats, Floats, Floats]:
    """For each period, over the hours that are present: of cos, of sin, and between them."""
    weights = np.frombuffer(present, bool) / present.count(True)
    cos, sin = _waves(len(present))
    mean_cos, mean_sin, mean_square = cos @ weights, sin @ weights, (cos * cos) @ weights
    between = (cos * sin) @ weights - mean_cos * mean_sin
    return mean_square - mean_cos**2, 1 - mean_square - mean_sin**2, between


@lru_cache(maxsize=8)  # a zone's residents all have the same window
def _clock(start: int, size: int, zone: tzinfo) -> _Clock:
    minute_of_day = clock_minutes_from(start, size, zone)
    hour_of_day = minute_of_day // 60
    begins = hour_of_day * 60 == minute_of_day
    begins[0] = True
    return _Clock(minute_of_day, begins.cumsum() - 1, hour_of_day[begins])


def _means_by(group: Ints, values: Floats, size: int, least: int = 1) -> Floats:
    """NaN for a group with fewer than `least` values."""
    sizes = np.bincount(group, minlength=size)
    return np.bincount(group, values, size) / np.where(sizes >= least, sizes, np.nan)


def _known(values: Floats) -> Floats:
    known: Floats = values[np.isfinite(values)]
    return known


def _varies(means: Floats) -> bool:
    """Means of one and the same fraction differ in their last digits, which is no rhythm."""
    return bool(means.min() < means.max() * (1 - 1e-12))


def _variance(values: Floats) -> float:
    """As `np.var` gives it, which takes several times as long over so few values."""
    return _mean_square(values - values.sum() / len(values))


def _mean_square(values: Floats) -> float:
    return float((values * values).sum() / len(values))


def _circular_window_means(profile: Floats, width: int) -> Floats:
    wrapped = np.concatenate([[np.nan], profile, profile[: width - 1]])  # sums begin with 0
    present = np.isfinite(wrapped)
    totals, seen = np.where(present, wrapped, 0).cumsum(), present.cumsum()
    means: Floats = (totals[width:] - totals[:-width]) / (seen[width:] - seen[:-width])
    return means.round(6)  # so that equal windows tie, and the earliest wins


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 4) + 0.0
