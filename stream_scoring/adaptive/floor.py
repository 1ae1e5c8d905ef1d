"""A device's noise floor: the count that it gives while the wrist is still, learned by the hour.

Movement is never even. So if the quietest hour of the last 30 is above zero and nearly even, and
nothing has been much lower, that level is the sensor's noise.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stream_scoring.operators import Bools, Floats, Ints, Records

_HOUR, _HOURS = 60, 30
_LEAST_STEPS = 30
# From the median to the top of the noise, in distances from the 10th percentile: about 4 SD.
_SPREADS = 2.75
_EVEN = 0.25  # how far from its median the noise may lie, as a share of that
_NEGLIGIBLE = 1 / 64  # or as a share of the busiest hour's median
_RECENT_HOURS = 3
_ROUNDING_MARGIN = 1.001

FLOOR_STATE = np.dtype(
    [
        ("hour", np.int32),  # the open hour, numbered from 1970
        ("minutes", np.float32, _HOUR),  # 1 + its counts; 0 where there is none
        ("hours", np.float32, (3, _HOURS)),  # 10th percentile, median, maximum; newest first
        ("known", np.int8),  # how many of those hours there are
        ("level", np.float32),
    ]
)


def above(counts: Floats, floor: Floats) -> Floats:
    return np.maximum(counts - floor, 0) if floor.any() else counts


def learn_floor(state: Records, steps: Floats, first_step: Ints) -> Floats:
    """Fold in the steps. Returns the top of the noise before each of them and after the last."""
    subjects, length = steps.shape
    rows = np.arange(subjects)[:, None]
    # Minutes from the start of the open hour. After a jump, the steps' hour counts as the next.
    first = first_step % _HOUR + _HOUR * (first_step // _HOUR != state["hour"])
    places = first[:, None] + np.arange(length + 1)
    closed = places[:, -1] // _HOUR
    state["hour"] = (first_step + length) // _HOUR
    if not closed.any():
        state["minutes"][rows, places[:, :-1]] = np.fmax(steps + 1, 0)
        return np.repeat(state["level"][:, None].astype(np.float64), length + 1, axis=1)
    minutes = np.zeros((subjects, closed.max() + 1, _HOUR), np.float32)
    minutes[:, 0] = state["minutes"]
    minutes.reshape(subjects, -1)[rows, places[:, :-1]] = np.fmax(steps + 1, 0)
    state["minutes"] = minutes[rows[:, 0], closed]
    is_closed = np.arange(closed.max()) < closed[:, None]
    floors: Floats = _close_hours(state, minutes[:, :-1], is_closed)[rows, places // _HOUR]
    return floors


def _close_hours(state: Records, minutes: NDArray[np.float32], is_closed: Bools) -> Floats:
    """The level before each hour and after the last. An hour with little data is dropped."""
    subjects, count = is_closed.shape
    present = (minutes > 0).sum(axis=-1)
    is_kept = is_closed & (present >= _LEAST_STEPS)
    ranks = _HOUR - 1 - (present[is_kept, None] - 1) * np.array([9, 5, 0]) // 10
    kept = np.zeros((subjects, count + 1), np.intp)  # how many, before each hour and after all
    np.cumsum(is_kept, axis=1, out=kept[:, 1:])
    subject, number = np.nonzero(is_kept)[0], kept[:, 1:][is_kept]
    lines = np.zeros((subjects, 3, count + _HOURS), np.float32)  # newest first
    lines[..., count:] = state["hours"]
    lines[subject, :, count - number] = np.take_along_axis(np.sort(minutes[is_kept]), ranks, 1) - 1
    windows = sliding_window_view(lines, _HOURS, axis=-1)
    hours = windows[subject, :, count - number].astype(np.float64)
    known = np.minimum(state["known"][subject] + number, _HOURS)
    # Each level depends a little on the one before. A round settles at least one more of them.
    levels = np.repeat(state["level"][:, None], count + 1, axis=1)
    stale = np.arange(len(subject))
    while len(stale):
        before = levels[subject, number - 1]
        levels[subject[stale], number[stale]] = _level(hours[stale], known[stale], before[stale])
        stale = np.flatnonzero(levels[subject, number - 1] != before)
    rows, added = np.arange(subjects), kept[:, -1]
    state["hours"], state["level"] = windows[rows, :, count - added], levels[rows, added]
    state["known"] = np.minimum(state["known"] + added, _HOURS)
    return levels[rows[:, None], kept].astype(np.float64)


def _level(hours: Floats, known: Ints, before: NDArray[np.float32]) -> Floats:
    low, median, high = np.moveaxis(hours, 1, 0)
    rows, is_known = np.arange(len(hours)), np.arange(_HOURS) < known[:, None]
    busiest = median.max(axis=1)
    # Once there are several, the second quietest hour stands, in case the quietest was a fault.
    rank = (known >= 6).astype(np.intp)
    lowest, still = (np.sort(np.where(is_known, x, np.inf))[rows, rank] for x in (low, median))
    is_even = still - lowest <= np.maximum(_EVEN * still, _NEGLIGIBLE * busiest)
    # One count repeated from the start says nothing about the sensor.
    has_varied = (before > 0) | (high.max(axis=1) > still)
    # One hour's spread is uncertain, so take the mean over the hours at this level.
    at_floor = is_known & (median <= (still + (still - lowest))[:, None])
    spread = ((median - low) * at_floor).cumsum(axis=1)[:, -1] / at_floor.sum(axis=1)
    lasting = np.where(is_even & has_varied, still + _SPREADS * spread, 0)
    # A whole hour that is even and low is noise too, whatever came before it.
    is_low = median < np.maximum(busiest / 2, before)[:, None]
    stuck = is_low & (high - low <= 2 * _EVEN * median)
    recent = (stuck * (median + _SPREADS * (median - low)))[:, :_RECENT_HOURS].max(axis=1)
    return np.where(lasting > 0, lasting, recent) * _ROUNDING_MARGIN
