"""Rest-activity rhythm measures over seven local days.

Counts are used as they are: not binarised, not logged. Unworn minutes are left out of every sum and
never filled in. Times of day are the wall clock's; intervals, as in IV and SRI, are elapsed time.
"""

from dataclasses import replace
from datetime import date, timedelta, tzinfo
from functools import cache

import numpy as np

from stream_scoring.daily.clock import DAY_MINUTES, clock_minutes_from, local_time
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.records import Rhythm
from stream_scoring.daily.spans import Span, count_true, worn
from stream_scoring.operators import Floats, Ints

WINDOW_DAYS = 7
_LONGEST_WINDOW_HOURS = WINDOW_DAYS * 24 + 1
_MIN_DAYS = 3  # of worn time, or of pairs less one day; below that a measure is unknown
_MIN_MINUTES_IN_HOUR = 30
_MIN_PROFILE_SHARE = 0.9  # of the minutes of the day, each seen on some day
_PERIOD_HOURS = np.arange(160, 321) / 10


def rhythm_window(day: date, zone: tzinfo) -> Span:
    return Span(
        local_time(day - timedelta(days=WINDOW_DAYS - 1), 0, zone), local_time(day, 24, zone)
    )


def measure_rhythm(day: date, minutes: Minutes, zone: tzinfo) -> Rhythm:
    """The rhythm of `minutes`, which cover `rhythm_window(day, zone)`."""
    present = worn(minutes)
    if not (worn_minutes := count_true(present)):
        return Rhythm(day.isoformat())
    clock = clock_minutes_from(minutes.start, len(minutes), zone)
    hourly, hour_of_day = _hourly(minutes.count, clock)
    profile = _means_by(clock, minutes.count, DAY_MINUTES)
    sri, pairs = sleep_regularity(minutes)
    seen = Rhythm(
        day.isoformat(),
        coverage_percent=round(100 * (worn_minutes / len(minutes)), 1),
        hourly_coverage_percent=round(100 * float(np.isfinite(hourly).mean()), 1),
        sri_coverage_percent=round(100 * pairs / (len(minutes) - DAY_MINUTES), 1),
        sleep_regularity_index=_rounded(sri) if pairs >= (_MIN_DAYS - 1) * DAY_MINUTES else None,
    )
    if worn_minutes < _MIN_DAYS * DAY_MINUTES or np.isfinite(profile).mean() < _MIN_PROFILE_SHARE:
        return seen
    (l5, l5_onset), (m10, m10_onset) = least_active(profile, 5), most_active(profile, 10)
    mesor, amplitude, acrophase = cosinor(clock[present], minutes.count[present])
    varies = bool(np.nanmax(profile) > np.nanmin(profile))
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
    if np.isfinite(hourly).sum() < _MIN_DAYS * 24 or np.nanmax(hourly) == np.nanmin(hourly):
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
    expected = _means_by(hour_of_day, hourly, 24)[hour_of_day]
    present = np.isfinite(hourly)
    return float(expected[present].var() / hourly[present].var())


def intradaily_variability(hourly: Floats) -> float | None:
    """IV: the mean squared step between neighbouring hours over the population variance.

    Near 0 for a sine and 2 for noise. No step is taken across a gap.
    """
    steps = np.diff(hourly)
    if np.isnan(steps).all():
        return None
    return float(np.nanmean(steps**2) / np.nanvar(hourly))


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
    (mesor, cosine, sine), _ = _fit_cosines(_daily_design().take(clock, axis=-1), counts)
    peak = np.arctan2(sine, cosine) * DAY_MINUTES / (2 * np.pi)
    return float(mesor), float(np.hypot(cosine, sine)), float(peak % DAY_MINUTES)


def dominant_period(hourly: Floats) -> float:
    """The period, 16 to 32 h in steps of 0.1, whose cosine fits the hourly means best.

    This is the peak of the Lomb-Scargle periodogram with a floating mean.
    """
    hours = np.flatnonzero(np.isfinite(hourly))
    is_week = len(hourly) <= _LONGEST_WINDOW_HOURS
    designs = _weekly_designs().take(hours, axis=-1) if is_week else _period_designs(hours)
    _, explained = _fit_cosines(designs, hourly[hours])
    return float(_PERIOD_HOURS[explained.argmax()])


@cache
def _daily_design() -> Floats:
    return _design(2 * np.pi * np.arange(DAY_MINUTES) / DAY_MINUTES)


@cache
def _weekly_designs() -> Floats:
    return _period_designs(np.arange(_LONGEST_WINDOW_HOURS))


def _period_designs(hours: Ints) -> Floats:
    return _design(2 * np.pi * hours / _PERIOD_HOURS[:, None])


def _design(angles: Floats) -> Floats:
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-2)


def _fit_cosines(design: Floats, values: Floats) -> tuple[Floats, Floats]:
    """For each design: the constant, cosine and sine terms, and the fit's sum of squares."""
    moments = design @ values
    terms = np.linalg.solve(design @ design.swapaxes(-1, -2), moments[..., None])[..., 0]
    return terms.astype(np.float64), (terms * moments).sum(axis=-1)


def _hourly(counts: Floats, clock: Ints) -> tuple[Floats, Ints]:
    """The mean count of each clock hour as it passed, NaN if too little was worn, and its hour."""
    hour_of_day = clock // 60
    begins = hour_of_day * 60 == clock
    begins[0] = True
    hour = begins.cumsum() - 1
    return _means_by(hour, counts, hour[-1] + 1, _MIN_MINUTES_IN_HOUR), hour_of_day[begins]


def _means_by(group: Ints, values: Floats, size: int, least: int = 1) -> Floats:
    """NaN for a group with fewer than `least` values."""
    present = np.isfinite(values)
    if not present.all():
        group, values = group[present], values[present]
    sizes = np.bincount(group, minlength=size)
    return np.bincount(group, values, size) / np.where(sizes >= least, sizes, np.nan)


def _circular_window_means(profile: Floats, width: int) -> Floats:
    wrapped = np.concatenate([profile, profile[: width - 1]])
    present = np.isfinite(wrapped)
    totals = np.concatenate([[0.0], np.where(present, wrapped, 0)]).cumsum()
    seen = np.concatenate([[0], present]).cumsum()
    means: Floats = (totals[width:] - totals[:-width]) / (seen[width:] - seen[:-width])
    return np.round(means, 6)  # so that equal windows tie, and the earliest wins


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 4) + 0.0
