"""From what a device's clock showed to UTC, across changes to and from daylight saving."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.options import ClockKind
from ingest.files.timestamps import DAY
from stream_scoring.errors import InputError
from stream_scoring.operators import Bools, Ints

_1970 = datetime(1970, 1, 1, tzinfo=UTC)


def offset_at(wall: int, zone: ZoneInfo, fold: int = 0) -> int:
    """The zone's UTC offset when its clocks show `wall`; for the second time if `fold` is 1."""
    offset = (_1970 + timedelta(seconds=wall)).replace(tzinfo=zone, fold=fold).utcoffset()
    return round(offset.total_seconds()) if offset else 0


def format_wall(wall: int) -> str:
    return f"{_1970 + timedelta(seconds=wall):%Y-%m-%d %H:%M:%S}"


def clock_offsets(wall: Ints, zone: ZoneInfo, kind: ClockKind | None, default: ClockKind) -> Ints:
    """Each row's UTC offset. Unless `kind` is given, it is the one that keeps the rows regular.

    A clock that ignores daylight saving keeps the offset of its first row. `default` decides where
    the rows cannot, because a gap hides the change.
    """
    fixed = np.full(len(wall), offset_at(int(wall.min()), zone))
    if kind == "ignores-dst":
        return fixed
    first, second = _both_offsets(wall, zone)
    if (skipped := first < second).any():
        if kind is None:
            return fixed
        raise InputError(
            f"has the time {format_wall(int(wall[skipped][0]))}, which {zone.key} skipped; "
            "give --clock ignores-dst"
        )
    following = np.where(_after_fall_back(wall, first > second), second, first)
    if kind or (following == fixed).all():
        return following
    faults = {
        "ignores-dst": _irregularity(wall - fixed),
        "follows-dst": _irregularity(wall - following),
    }
    chosen = min(faults, key=lambda each: (faults[each], each != default))
    return fixed if chosen == "ignores-dst" else following


def is_skipped(wall: Ints, zone: ZoneInfo) -> Bools:
    """Whether the zone's clocks never showed each time."""
    first, second = _both_offsets(wall, zone)
    return first < second


def _both_offsets(wall: Ints, zone: ZoneInfo) -> tuple[Ints, Ints]:
    """Each row's offset for fold 0 and fold 1. They differ in a skipped or repeated hour."""
    days, day_of_row = np.unique(wall // DAY, return_inverse=True)
    starts = np.array([offset_at(day * DAY, zone) for day in days.tolist()])
    ends = np.array([offset_at((day + 1) * DAY, zone, 1) for day in days.tolist()])
    first = starts[day_of_row]
    second = first.copy()
    changing = (starts != ends)[day_of_row]
    for fold, offsets in enumerate((first, second)):
        offsets[changing] = [offset_at(time, zone, fold) for time in wall[changing].tolist()]
    return first, second


def _after_fall_back(wall: Ints, repeated_hour: Bools) -> Bools:
    """The rows that were written after the clock had been put back."""
    second = np.zeros(len(wall), bool)
    steps = np.diff(wall)
    if (steps < 0).sum() > 0.9 * len(steps) > 1:  # newest first
        return _after_fall_back(wall[::-1], repeated_hour[::-1])[::-1]
    rows = np.flatnonzero(repeated_hour)
    if not len(rows):
        return second
    all_are_duplicated = _is_duplicated(wall[~repeated_hour])
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        run_steps = np.diff(wall[run])
        if (run_steps < 0).any():
            second[run[1:]] = np.maximum.accumulate(run_steps < 0)
        elif _is_duplicated(wall[run]) and not all_are_duplicated:
            second[run[1:]] = run_steps == 0  # sorted by a spreadsheet, which keeps ties in order
        elif run[0] == 0 and run[-1] < len(wall) - 1:
            second[run] = True  # it begins in this hour, and runs on without a repeat
    if _is_duplicated(wall[repeated_hour & ~second]) and not all_are_duplicated:
        raise InputError(
            f"has unsorted rows in the repeated hour at {format_wall(int(wall[rows].min()))}, so "
            "their times are ambiguous; put them in recording order, or give --clock ignores-dst"
        )
    return second


def _is_duplicated(wall: Ints) -> bool:
    return len(wall) > 3 and len(np.unique(wall)) <= 0.6 * len(wall)


def _irregularity(times: Ints) -> int:
    """How many rows fall on another's time, plus the number of gaps."""
    steps = np.diff(np.sort(times))
    return int((steps == 0).sum() + (steps > 1.5 * np.median(steps)).sum())
