"""How much a night, or its busiest two hours, look like the resident's daytime.

It reads counts, not states. A rest track calls two hours "up" for tossing about as readily as for
walking the corridors, and only the second is worth an alert.
"""

import math
from datetime import tzinfo
from statistics import median
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import HOUR, MINUTE, clock_minutes_from
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.rules.baseline import Baseline, typical_of
from stream_scoring.daily.spans import Span, count_true, part
from stream_scoring.operators import Bools, Floats

_WINDOW_MINUTES = 120
# Of the daytime count. A minute earns a third for each that it passes.
_STEPS = np.array([0.02, 0.1, 0.4])
_STILL_MINUTES = 30
# Without stillness on both sides, it may be only a late evening or an early start.
_LATE_EVENING_DISCOUNT = 0.2
_EARLY_START_DISCOUNT = 0.4
_UNKNOWN_HOUR = 255
_MIN_CONTRAST = 0.25  # or a little movement would be a whole day's for someone bedbound


class BusiestHours(NamedTuple):
    score: float  # 0 for stillness, about 0.8 for ordinary daytime
    span: Span
    between_rests: bool = False


class LostRest(NamedTuple):
    """0 is a usual night, and 1 a night as active as a usual day."""

    share: float
    spread: float  # of the baseline's nights, on that scale


def _activity(share: Floats) -> Floats:
    activity: Floats = (share > _STEPS[:, None]).sum(axis=0, dtype=np.uint8) / len(_STEPS)
    return activity


def hourly_activity(minutes: Minutes, daytime_counts: float, zone: tzinfo) -> bytes:
    """As `DaySummary` keeps it."""
    seen = ~np.isnan(minutes.count)
    hour = clock_minutes_from(minutes.start, len(minutes), zone)[seen] // 60
    size = np.bincount(hour, minlength=24)
    total = np.bincount(hour, _activity(minutes.count[seen] / daytime_counts), 24)
    percent = np.where(size >= 30, np.round(100 * total / np.maximum(size, 1)), _UNKNOWN_HOUR)
    return percent.astype(np.uint8).tobytes()


def lost_rest(
    minutes: Minutes, night: Span, daytime_counts: float, baseline: Baseline
) -> LostRest | None:
    """Minutes of the usual `night` that are unworn, or still to come, count as usual ones."""
    days = baseline.hourly_activity
    hours = clock_minutes_from(night.start, night.minutes, baseline.zone) // 60
    is_daytime = np.bincount(hours, minlength=24) == 0
    if not len(days) or not 0 < count_true(is_daytime) < 24:
        return None
    usual = typical_of(days[:, hours].mean(axis=1).tolist())
    usual_day = median(days[:, is_daytime].mean(axis=1).tolist())
    contrast = max(usual_day - usual.centre, _MIN_CONTRAST)
    counts = part(minutes, night).count
    excess = np.sum(_activity(counts[~np.isnan(counts)] / daytime_counts) - usual.centre)
    return LostRest(float(excess) / night.minutes / contrast, usual.spread / contrast)


def busiest_hours(minutes: Minutes, night: Span, daytime_counts: float) -> BusiestHours:
    """The search covers the middle six hours of `night`, and more of one longer than eight."""
    around = part(minutes, Span(night.start - 2 * HOUR, night.end + 2 * HOUR))
    share = around.count / daytime_counts
    score = _window_means(_activity(share), _WINDOW_MINUTES)
    reach = min(max(3 * 60, night.minutes / 2 - 60), night.minutes / 2) - _WINDOW_MINUTES / 2
    centred = (night.middle - around.start) // MINUTE - _WINDOW_MINUTES / 2
    first, last = (
        max(0, math.ceil(centred - reach)),
        min(len(score) - 1, math.floor(centred + reach)),
    )
    if last < first:
        return BusiestHours(0.0, night)
    (still,) = (_window_means(share > _STEPS[1], _STILL_MINUTES) <= 0.15).nonzero()
    first_still, last_still = (still[0], still[-1]) if len(still) else (0, 0)
    discount = np.zeros(len(score))  # by the window's first minute, as `score` is
    discount[: first_still + 1] = _LATE_EVENING_DISCOUNT
    discount[max(0, last_still + _STILL_MINUTES - _WINDOW_MINUTES) :] = _EARLY_START_DISCOUNT
    score = (score - discount).round(3)
    best = first + int(score[first : last + 1].argmax())
    begin = around.start + best * MINUTE
    return BusiestHours(
        score=max(0.0, float(score[best])),
        span=Span(begin, begin + _WINDOW_MINUTES * MINUTE),
        between_rests=not discount[best],
    )


def _window_means(values: Floats | Bools, width: int) -> Floats:
    totals = np.concatenate([[0.0], values]).cumsum()
    means: Floats = (totals[width:] - totals[:-width]) / width
    return means
