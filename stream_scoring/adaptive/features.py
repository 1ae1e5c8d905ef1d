"""What the adaptive scorer's networks see: whole numbers of about -128 to 128, free of any unit.

Inside, time is the first axis and rows the last: numpy then works on many rows at once.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.levels import ACTIVE, BRISK, MOVING, Levels, levels_of, log2_sixteenths
from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.operators import Bools, Floats

Features = NDArray[np.float32]
Marks = NDArray[np.uint8]  # 1 or 0, by step, kind of mark and row

HISTORY = 240
LOOKAHEAD = 59

# Edges of the stretches that are averaged, in steps from the scored one.
_FINE_PAST = (-240, -180, -130, -90, -65, -45, -32, -22, -15, -10, -7, -5, -3, -2, -1)
_FINE = (*_FINE_PAST, 0, 1, 2, 3, 4, 6, 8, 11, 16, 23, 33, 45, 60)
_COARSE = (-240, -150, -90, -50, -25, -12, -4, 1, 5, 13, 25, 41, 60)
_BURST_STEPS = 4
_CALM_STEPS = 8

# What a step can be marked as. The last four end a run of steps.
_PRESENT, _BRISK, _MOVING, _BURST, _CALM, _LONG_BURST, _LULL = range(7)
_RUN_STEPS = {
    _BURST: _BURST_STEPS,
    _CALM: _CALM_STEPS,
    _LONG_BURST: 3 * _BURST_STEPS,
    _LULL: 2 * _CALM_STEPS,
}
_SHARES = [_MOVING, _BRISK, _BURST, _CALM]
_SHARE_CENTRES = np.array([0.5, 0.25, 0.25, 0.25], np.float32)[:, None, None]
_DISTANCES = np.array([_MOVING, _BURST, _LONG_BURST, _CALM, _LULL])


def rest_features(windows: Floats, profile: Floats) -> Features:
    """Features of step `HISTORY` of windows (rows, steps) that end there or `LOOKAHEAD` later."""
    return rest_features_for(windows, profile, [windows.shape[1] - HISTORY - 1])[0]


def rest_features_for(
    windows: Floats, profile: Floats, lookaheads: Sequence[int]
) -> list[Features]:
    """For each look-ahead, `rest_features` of the step that far before the windows' end."""
    counts = windows.T.astype(np.float32, order="C")
    levels = levels_of(counts, profile[:, COLUMNS.scale])
    marks, weights = _marks(levels, present=counts == counts), levels.astype(np.int16)
    known, personal = log_steps(profile.T[None, COLUMNS.steps_known]), profile.T[COLUMNS.calm :]
    features = []
    for lookahead in lookaheads:
        length = HISTORY + 1 + lookahead
        seen = marks[-length:].copy()
        for mark, steps in _RUN_STEPS.items():
            seen[: steps - 1, mark] = 0  # such a run began before the window
        means = _mean_levels(weights[-length:], seen[:, _PRESENT])
        parts: list[NDArray[np.number]] = [means, *_shares(seen), _distances(seen)]
        features.append(np.concatenate([*parts, known // 2, personal], dtype=np.float32).T)
    return features


def _marks(levels: Levels, present: Bools) -> Marks:
    marks = np.empty((len(levels), _LULL + 1, levels.shape[1]), bool)
    moving, active = levels >= MOVING, levels >= ACTIVE
    marks[:, _PRESENT], marks[:, _BRISK], marks[:, _MOVING] = present, levels >= BRISK, moving
    steps = {
        _BURST: active,
        _CALM: present & ~moving,
        _LONG_BURST: active,
        _LULL: present & ~active,
    }
    for mark, length in _RUN_STEPS.items():
        marks[length - 1 :, mark] = _runs(steps[mark], length)
    return marks.view(np.uint8)


def _runs(marked: Bools, length: int) -> Bools:
    """For each `length` steps in a row, whether all are marked."""
    covered = 1
    while covered < length:
        shift = min(covered, length - covered)
        marked = marked[shift:] & marked[:-shift]
        covered += shift
    return marked


def _mean_levels(levels: NDArray[np.int16], present: Marks) -> Features:
    """Over the steps that are present in each fine stretch, less 40. One with no data gives 0."""
    steps = _sizes(_FINE, len(levels)) if present.all() else _sums(present, _FINE)
    means: Features = np.rint((_sums(levels, _FINE) - 40 * steps) / np.maximum(steps, 1))
    return means


def _shares(marks: Marks) -> list[Features]:
    """By coarse stretch: the centred share of each of `_SHARES`, then that of missing steps."""
    sums = _sums(marks[:, : _CALM + 1], _COARSE).swapaxes(0, 1)
    present = sums[_PRESENT]
    shares = np.rint((sums[_SHARES] - _SHARE_CENTRES * present) * 128 / np.maximum(present, 1))
    return [*shares, np.rint(64 - 64 * present / _sizes(_COARSE, len(marks)))]


def _sums(values: NDArray[np.integer], edges: tuple[int, ...]) -> Features:
    """Over each stretch. They are added in the values' own type, which no stretch overflows."""
    stretches = _stretches(edges, len(values))
    sums = np.empty((len(stretches), *values.shape[1:]), values.dtype)
    for place, (start, end) in enumerate(stretches):
        if end - start == 1:
            sums[place] = values[start]
        else:
            np.add.reduce(values[start:end], axis=0, dtype=values.dtype, out=sums[place])
    return sums.astype(np.float32)


def _distances(marks: Marks) -> NDArray[np.int32]:
    """Log steps since the last of each of `_DISTANCES` and, given a future, until the next."""
    sides = [marks[HISTORY::-1, _MOVING:], marks[HISTORY + 1 :, _MOVING:]]
    sides = [side for side in sides if len(side)]
    steps = np.empty((len(_DISTANCES), len(sides), marks.shape[2]), np.uint8)
    for place, side in enumerate(sides):
        nearness = np.arange(len(side), 0, -1, dtype=np.uint8)[:, None, None]
        steps[:, place] = len(side) - np.maximum.reduce(side * nearness)[_DISTANCES - _MOVING]
    return log_steps(steps.reshape(len(_DISTANCES) * len(sides), -1))


@cache
def _stretches(edges: tuple[int, ...], length: int) -> list[tuple[int, int]]:
    places = [HISTORY + edge for edge in edges]
    return [(start, min(end, length)) for start, end in pairwise(places) if start < length]


@cache
def _sizes(edges: tuple[int, ...], length: int) -> Features:
    return np.array([[end - start] for start, end in _stretches(edges, length)], np.float32)


def steps_until(events: Bools) -> NDArray[np.intp]:
    """The place of each row's first event, or the row's length if it has none."""
    first: NDArray[np.intp] = events.argmax(axis=1)
    return np.where(events[np.arange(len(events)), first], first, events.shape[1])


def log_steps(steps: NDArray[np.generic]) -> NDArray[np.int32]:
    return log2_sixteenths(steps.astype(np.float32) + 1) - 64
