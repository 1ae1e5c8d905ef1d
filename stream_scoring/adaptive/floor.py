"""A device's noise floor: the count that it gives while the wrist is still, learned by the hour.

Movement is never even. So if the quietest hour of the last 30 is above zero and nearly even, and
nothing has been much lower, that level is the sensor's noise.
"""

import numpy as np

from stream_scoring.operators import Floats, Ints, Records
from stream_scoring.signals.periods import pieces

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
    floors = np.empty((len(state), steps.shape[1] + 1))
    rows = np.arange(len(state))[:, None]
    _enter(state, first_step // _HOUR)
    for start, end in pieces(first_step, steps.shape[1], _HOUR):
        floors[:, start:end] = state["level"][:, None]
        minutes = (first_step[:, None] + np.arange(start, end)) % _HOUR
        state["minutes"][rows, minutes] = np.fmax(steps[:, start:end] + 1, 0)
        _enter(state, (first_step + end) // _HOUR)
    floors[:, -1] = state["level"]
    return floors


def _enter(state: Records, hour: Ints) -> None:
    """Close the open hour of each subject who is past it. One with little data is dropped."""
    rows = np.flatnonzero(state["hour"] != hour)
    if not len(rows):
        return
    ordered = np.sort(state["minutes"][rows], axis=1)
    state["hour"], state["minutes"][rows] = hour, 0
    present = (ordered > 0).sum(axis=1, keepdims=True)
    ranks = _HOUR - 1 - np.maximum(present - 1, 0) * np.array([9, 5, 0]) // 10
    enough = present[:, 0] >= _LEAST_STEPS
    rows, newest = rows[enough], np.take_along_axis(ordered, ranks, axis=1)[enough] - 1
    hours = np.concatenate([newest[..., None], state["hours"][rows, :, :-1]], axis=-1)
    known = np.minimum(state["known"][rows] + 1, _HOURS)
    state["hours"][rows], state["known"][rows] = hours, known
    state["level"][rows] = _level(hours.astype(np.float64), known, state["level"][rows])


def _level(hours: Floats, known: Ints, before: Floats) -> Floats:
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
