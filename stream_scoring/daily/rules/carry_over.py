"""Carries a baseline over to a new scorer or device, whose figures differ from the old one's.

The resident is taken not to have changed at the same moment, so the step in the figures is the
scorer's or the device's. The rules that such a step could set off wait until it is measured.
"""

from datetime import UTC, date
from statistics import median

from stream_scoring.daily.clock import local_date
from stream_scoring.daily.rules.baseline import MIN_VALUES
from stream_scoring.daily.state import BaselineState, DaySummary, single

_SCORED_MINUTES = (
    "total_sleep_minutes",
    "waso_minutes",
    "up_minutes",
    "nap_minutes",
    "daily_sleep_minutes",
)
_LONGEST_WAIT_DAYS = 7


def note_change(state: BaselineState, at: int, *, of_device: bool) -> None:
    if state.changed_at is not None:  # the days since then fit neither the old nor the new
        first_day = local_date(state.changed_at, UTC).toordinal()
        state.days = [day for day in state.days if day.day < first_day]
    state.changed_at = max(at, state.changed_at or 0)
    state.device_changed |= of_device


def carry_over(state: BaselineState, evening: date) -> None:
    """Once there are enough whole days since the change, move the older ones onto their scale."""
    if state.changed_at is None:
        return
    changed_day = local_date(state.changed_at, UTC).toordinal()
    old = [day for day in state.days if day.day < changed_day - 1]
    new = [day for day in state.days if day.day > changed_day]
    is_overdue = evening.toordinal() - changed_day > _LONGEST_WAIT_DAYS
    if len(_known(new, "daytime_counts")) < MIN_VALUES and not (is_overdue and new):
        return
    # Under an open alert, the new days are comparable with its days only.
    like = old[-MIN_VALUES:] if state.conditions else [d for d in old if not d.disrupted] or old
    for measure in _SCORED_MINUTES:
        before, after = _known(like, measure), _known(new, measure)
        step = round(median(after) - median(before)) if before and after else 0
        old = [
            day if value is None else day._replace(**{measure: max(0, value + step)})
            for day, value in ((day, getattr(day, measure)) for day in old)
        ]
    if state.device_changed:
        old = _rescale(state, old, _known(like, "daytime_counts"), _known(new, "daytime_counts"))
    state.days, state.changed_at, state.device_changed = old + new, None, False


def _rescale(
    state: BaselineState, old: list[DaySummary], before: list[float], after: list[float]
) -> list[DaySummary]:
    """Without counts on both sides, the old ones are forgotten."""
    ratio = median(after) / median(before) if after and before and median(before) else 0

    def scaled(counts: float | None) -> float | None:
        return single(counts * ratio) if counts and ratio else None

    state.activity_trend = [counts for day in state.activity_trend if (counts := scaled(day))]
    if state.declined_from is not None:
        state.declined_from = scaled(state.declined_from) or 0.0
    # Devices differ in more than scale, so the new days alone say what a brisk minute counts.
    return [d._replace(daytime_counts=scaled(d.daytime_counts), brisk_counts=None) for d in old]


def _known(days: list[DaySummary], measure: str) -> list[float]:
    return [value for day in days if (value := getattr(day, measure)) is not None]
