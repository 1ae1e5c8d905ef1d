"""Changes over weeks, which the rolling baseline would absorb: less activity, a weaker rhythm."""

import math
from collections.abc import Sequence
from datetime import date
from statistics import median

from stream_scoring.daily.clock import say_day
from stream_scoring.daily.records import Cleared, Event, Finding, Rhythm
from stream_scoring.daily.state import BaselineState

_KEPT_DAYS = 84
_MIN_DAYS = 21
_WEEK = 7
_DECLINED_SHARE = 0.7
_RECOVERED_SHARE = 0.85
_DAYS_TO_ADOPT = 28
# Interdaily stability, in percent. A week of pure noise has 14, and most older adults over 40.
_WEAK, _NO_LONGER_WEAK = 25, 35
_WEAK_DAYS = 10
_BROKEN_DOWN_SHARE = 0.6
_MIN_COVERAGE_PERCENT = 70


def check_decline(
    state: BaselineState, day: date, daytime_counts: float | None, now: int
) -> list[Event]:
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
        return [Cleared("slow_decline", now)]
    if len(trend) < _MIN_DAYS or any("activity_fall" in c.covers for c in state.conditions):
        return []
    before = median(trend[: 2 * _WEEK])
    if lately > _DECLINED_SHARE * before or not _drifted_down(trend):
        return []
    state.declined_from, state.declined_days = before, 0
    share = round(lately / before * 20) * 5
    weeks = round((len(trend) - _WEEK * 1.5) / _WEEK)
    message = (
        f"Slowly less active: in the week to {say_day(day)}, about {share}% "
        f"of the daytime movement of {weeks} weeks before."
    )
    return [Finding("slow_decline", "rhythm", now, message)]


def check_rhythm(state: BaselineState, rhythm: Rhythm, now: int) -> list[Event]:
    """Add a week's rhythm to the trend. One notice stands for as long as the rhythm stays weak."""
    if rhythm.interdaily_stability is None or rhythm.coverage_percent < _MIN_COVERAGE_PERCENT:
        return []
    stability = max(1, round(100 * rhythm.interdaily_stability))
    trend = state.stability_trend = [*state.stability_trend, stability][-_KEPT_DAYS:]
    if state.weak_rhythm_until is not None:
        if min(trend[-_WEEK:]) < state.weak_rhythm_until:
            return []
        state.stability_trend, state.weak_rhythm_until = trend[-_WEEK:], None
        return [Cleared("weak_rhythm", now)]
    if len(trend) < _WEAK_DAYS:
        return []
    before, day = median(trend[:_WEEK]), date.fromisoformat(rhythm.date)
    # One odd day lowers the stability of seven weeks in a row, so the fall must last longer.
    lately = max(trend[-_WEAK_DAYS:])
    if lately <= _BROKEN_DOWN_SHARE * before and _drifted_down(trend):
        message = f"The daily rhythm grew much less regular in the weeks to {say_day(day)}."
        state.weak_rhythm_until = max(_NO_LONGER_WEAK, round(_RECOVERED_SHARE * before))
    elif median(trend[-_WEAK_DAYS:]) <= _WEAK and lately < _NO_LONGER_WEAK:
        message = (
            f"Little daily rhythm in the two weeks to {say_day(day)}: no regular rest or activity."
        )
        state.weak_rhythm_until = _NO_LONGER_WEAK
    else:
        return []
    return [Finding("weak_rhythm", "rhythm", now, message, "notice")]


def _drifted_down(trend: Sequence[float]) -> bool:
    """Page-Hinkley on the logarithms. It is run afresh, so a checkpoint holds only the numbers."""
    from river.drift import PageHinkley  # takes seconds, and few residents ever get this far

    detector = PageHinkley(min_instances=2 * _WEEK, delta=0.05, threshold=1.5, mode="down")
    for value in trend:
        detector.update(math.log(value))
        if detector.drift_detected:
            return True
    return False
