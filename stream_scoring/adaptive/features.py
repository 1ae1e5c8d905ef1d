"""What the adaptive scorer's networks see: whole numbers of about -128 to 128, free of any unit."""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.levels import ACTIVE, BRISK, MOVING, levels_of, log2_sixteenths
from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.operators import Bools, Floats

Features = NDArray[np.float32]

HISTORY = 240
LOOKAHEAD = 59

# Edges of the stretches that are averaged, in steps from the scored one.
_FINE_PAST = (-240, -180, -130, -90, -65, -45, -32, -22, -15, -10, -7, -5, -3, -2, -1)
_FINE = (*_FINE_PAST, 0, 1, 2, 3, 4, 6, 8, 11, 16, 23, 33, 45, 60)
_COARSE = (-240, -150, -90, -50, -25, -12, -4, 1, 5, 13, 25, 41, 60)
_BURST_STEPS = 4
_CALM_STEPS = 8


def rest_features(windows: Floats, profile: Floats) -> Features:
    """Features of step `HISTORY` of windows (rows, steps) that end there or `LOOKAHEAD` later."""
    levels = levels_of(windows, profile[:, COLUMNS.scale, None])
    present = ~np.isnan(windows)
    moving, active = levels >= MOVING, levels >= ACTIVE
    fine, coarse = _Stretches(_FINE, present), _Stretches(_COARSE, present)
    bursts = _ends_of_runs(active, _BURST_STEPS)
    long_bursts = _ends_of_runs(active, 3 * _BURST_STEPS)
    calms = _ends_of_runs(present & ~moving, _CALM_STEPS)
    lulls = _ends_of_runs(present & ~active, 2 * _CALM_STEPS)
    columns: list[NDArray[np.number]] = [
        fine.mean(levels, centre=40),
        coarse.mean(moving, centre=0.5, gain=128),
        coarse.mean(levels >= BRISK, centre=0.25, gain=128),
        coarse.mean(bursts, centre=0.25, gain=128),
        coarse.mean(calms, centre=0.25, gain=128),
        coarse.share_missing(),
        *(_distances(events) for events in (moving, bursts, long_bursts, calms, lulls)),
        log_steps(profile[:, COLUMNS.steps_known, None]) // 2,
        profile[:, COLUMNS.calm :],
    ]
    return np.concatenate(columns, axis=1, dtype=np.float32)


class _Stretches:
    """Means over the stretches between `edges`, of the steps that are present."""

    def __init__(self, edges: tuple[int, ...], present: Bools) -> None:
        self._members = _membership(edges, present.shape[1])
        self._present = present.astype(np.float32) @ self._members

    def mean(self, values: NDArray[np.generic], centre: float, gain: int = 1) -> Features:
        """Each mean less `centre`, times `gain`. A stretch with no data gives 0."""
        sums = values.astype(np.float32) @ self._members
        means: Features = np.rint(
            (sums - centre * self._present) * gain / np.maximum(self._present, 1)
        )
        return means

    def share_missing(self) -> Features:
        share: Features = np.rint(64 - 64 * self._present / self._members.sum(axis=0))
        return share


@cache
def _membership(edges: tuple[int, ...], length: int) -> Features:
    offsets = np.arange(length) - HISTORY
    stretches = [(offsets >= start) & (offsets < end) for start, end in pairwise(edges)]
    return np.stack([steps for steps in stretches if steps.any()], axis=1).astype(np.float32)


def _ends_of_runs(marks: Bools, length: int) -> Bools:
    """True at each step that ends `length` marked steps in a row."""
    # The rows are flattened for speed; runs that would span two rows are then cleared.
    ends, covered = marks.flatten(), 1
    while covered < length:
        shift = min(covered, length - covered)
        ends[shift:] = ends[shift:] & ends[:-shift]
        covered += shift
    by_row = ends.reshape(marks.shape)
    by_row[:, : length - 1] = False
    return by_row


def steps_until(events: Bools) -> NDArray[np.intp]:
    """The place of each row's first event, or the row's length if it has none."""
    first: NDArray[np.intp] = events.argmax(axis=1)
    return np.where(events[np.arange(len(events)), first], first, events.shape[1])


def _distances(events: Bools) -> NDArray[np.int32]:
    """Log steps since the last event and, if the window has a future, until the next."""
    sides = [events[:, HISTORY::-1], events[:, HISTORY + 1 :]]
    return log_steps(np.stack([steps_until(side) for side in sides if side.shape[1]], axis=1))


def log_steps(steps: NDArray[np.generic]) -> NDArray[np.int32]:
    return log2_sixteenths(steps.astype(np.float64) + 1) - 64
