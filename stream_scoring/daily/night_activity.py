"""How much the busiest two hours in the middle of a night look like the resident's daytime.

It reads counts, not states. A rest track calls two hours "up" for tossing about as readily as for
walking the corridors, and only the second is worth an alert.
"""

from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import HOUR, MINUTE
from stream_scoring.daily.spans import Span, part
from stream_scoring.minutes import Minutes
from stream_scoring.stages import Bools, Floats

_WINDOW_MINUTES = 120
_STEPS = (0.02, 0.1, 0.4)  # of the daytime count; a minute earns a third for each that it passes
_STILL_MINUTES = 30
_UNFLANKED_DISCOUNT = 0.2  # without stillness on both sides it may be a late evening or early start


class BusiestHours(NamedTuple):
    score: float  # 0 for stillness, about 0.8 for ordinary daytime
    span: Span


def busiest_hours(minutes: Minutes, night: Span, daytime_counts: float) -> BusiestHours:
    """The search covers the middle six hours of `night`, and more of one longer than eight."""
    around = part(minutes, Span(night.start - 2 * HOUR, night.end + 2 * HOUR))
    share = np.nan_to_num(around.count) / daytime_counts
    score = _window_means(np.mean([share > step for step in _STEPS], axis=0), _WINDOW_MINUTES)
    start = np.arange(len(score))
    reach = min(max(3 * 60, night.minutes / 2 - 60), night.minutes / 2) - _WINDOW_MINUTES / 2
    middle = (night.middle - around.start) // MINUTE
    searched = np.abs(start + _WINDOW_MINUTES / 2 - middle) <= reach
    if not searched.any():
        return BusiestHours(0.0, night)
    still = np.flatnonzero(_window_means(share > _STEPS[1], _STILL_MINUTES) <= 0.15)
    flanked = (start > still.min(initial=len(share))) & (
        start + _WINDOW_MINUTES < still.max(initial=0) + _STILL_MINUTES
    )
    score = np.where(searched, score - _UNFLANKED_DISCOUNT * ~flanked, -1).round(3)
    begin = around.start + int(score.argmax()) * MINUTE
    return BusiestHours(max(0.0, float(score.max())), Span(begin, begin + _WINDOW_MINUTES * MINUTE))


def _window_means(values: Floats | Bools, width: int) -> Floats:
    totals = np.cumsum(np.concatenate([[0.0], values]))
    means: Floats = (totals[width:] - totals[:-width]) / width
    return means
