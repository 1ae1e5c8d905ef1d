"""A slow decline in daytime activity, which the rolling baseline would absorb."""

import math
from statistics import median

from stream_scoring.daily.records import Cleared, Event, Finding
from stream_scoring.daily.state import BaselineState

KIND = "slow_decline"
_KEPT_DAYS = 84
_MIN_DAYS = 21
_WEEK = 7
_DECLINED_SHARE = 0.7
_RECOVERED_SHARE = 0.85
_DAYS_TO_ADOPT = 28


def check_decline(state: BaselineState, daytime_counts: float | None, now: int) -> list[Event]:
    """Add a day to the trend. A sharp fall has its own alert, and starts the trend afresh."""
    if any("activity_fall" in c.covers and c.disrupted_days > 3 for c in state.conditions):
        state.activity_trend = []
    if not daytime_counts:
        return []
    trend = state.activity_trend = [*state.activity_trend, daytime_counts][-_KEPT_DAYS:]
    lately = median(trend[-_WEEK:])
    if state.declined_from is not None:
        state.declined_days += 1
        if lately < _RECOVERED_SHARE * state.declined_from and state.declined_days < _DAYS_TO_ADOPT:
            return []
        state.activity_trend, state.declined_from = trend[-_WEEK:], None
        return [Cleared(KIND, now)]
    if len(trend) < _MIN_DAYS or any("activity_fall" in c.covers for c in state.conditions):
        return []
    before = median(trend[: 2 * _WEEK])
    if lately > _DECLINED_SHARE * before or not _drifted_down(trend):
        return []
    state.declined_from, state.declined_days = before, 0
    share = round(lately / before * 20) * 5
    weeks = round((len(trend) - _WEEK * 1.5) / _WEEK)
    message = f"Slowly less active: about {share}% of the daytime movement of {weeks} weeks ago."
    return [Finding(KIND, "rhythm", now, message)]


def _drifted_down(trend: list[float]) -> bool:
    """Page-Hinkley on the log counts. It is run afresh, so a checkpoint holds only the numbers."""
    from river.drift import PageHinkley  # takes seconds, and few residents ever get this far

    detector = PageHinkley(min_instances=2 * _WEEK, delta=0.05, threshold=1.5, mode="down")
    for counts in trend:
        detector.update(math.log(counts))
        if detector.drift_detected:
            return True
    return False
