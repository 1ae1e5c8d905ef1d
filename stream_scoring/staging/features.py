"""What a staging model sees: whole numbers, free of any device's or person's scale.

Nothing here knows the clock or where a recording began, because a live stream has no beginning.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from stream_scoring.adaptive.features import Features, log_steps, steps_until
from stream_scoring.adaptive.levels import ACTIVE, MOVING, levels_of
from stream_scoring.operators import Bools, Floats
from stream_scoring.staging.signals import Signal

HISTORY = 180
LOOKAHEAD = 20

# Edges of the stretches that are averaged, in minutes from the scored one.
_EDGES = (-180, -120, -80, -50, -30, -18, -10, -5, -2, 0, 1, 3, 6, 11, 21)
_RATIO_RANGE = (1 / 16, 16)
_TURN_DEGREES = 10


def staging_features(
    signals: Sequence[Signal], windows: Mapping[str, Floats]
) -> tuple[Features, Bools]:
    """Features of step `HISTORY` of each channel's windows (rows, steps), and which rows count.

    A row counts if that step has a reading for every signal, and the window a value of each.
    """
    columns, usable = [], np.ones(len(windows["count"]), bool)
    for signal in signals:
        values = signal.values(windows)
        columns += _KINDS[signal.kind](values, HISTORY - signal.delay, signal.gain)
        usable &= ~np.isnan(values).all(axis=1)
        usable &= ~np.isnan([windows[name][:, HISTORY] for name in signal.channels]).all(axis=0)
    return np.concatenate(columns, axis=1, dtype=np.float32), usable


def _of_counts(counts: Floats, now: int, gain: int) -> list[Floats]:
    """How much movement there was, against the window's RMS, and how long since and until any."""
    scale = np.sqrt(_window_mean(counts * counts))
    levels = levels_of(counts, np.where(scale > 1e-6, scale, 1.0))
    missing = np.isnan(counts)
    return [
        _stretch_means(np.where(missing, np.nan, levels - 24.0), now),
        _stretch_means(np.where(missing, np.nan, 128.0 * (levels >= MOVING) - 40), now),
        *(_distances(missing | (levels >= level), now) for level in (MOVING, ACTIVE, 100)),
    ]


def _of_ratio(values: Floats, now: int, gain: int) -> list[Floats]:
    """The log of each value over the window's mean, at about 64 `gain` to the octave."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = (values / _window_mean(values)).clip(*_RATIO_RANGE)
    # Read from the float's bits, as `log2_sixteenths` does, but finer.
    bits = ratio.astype(np.float32).view(np.int32)
    logs = np.where(np.isnan(ratio), np.nan, (bits >> 14) - (127 << 9))
    return [np.rint(_stretch_means(logs, now) * gain / 8).clip(-256, 256)]


def _of_angle(degrees: Floats, now: int, gain: int) -> list[Floats]:
    """How the wrist lies, how much that changed, and how long since and until it turned."""
    change = np.abs(np.diff(degrees.clip(0, 180), axis=1, prepend=np.nan))
    levels = np.where(np.isnan(change), np.nan, levels_of(change, np.array(32.0)) - 24.0)
    return [
        np.nan_to_num(np.rint(degrees[:, now, None].clip(0, 180) - 90)),
        _stretch_means(levels, now),
        _distances(~(change < _TURN_DEGREES), now),
    ]


_KINDS = {"counts": _of_counts, "ratio": _of_ratio, "angle": _of_angle}


def _window_mean(values: Floats) -> Floats:
    present = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    # A running sum adds in one order, whatever the batch.
    mean: Floats = np.cumsum(np.nan_to_num(values), axis=1)[:, -1:] / np.maximum(present, 1)
    return mean


def _stretch_means(whole_numbers: Floats, now: int) -> Floats:
    """A stretch with no data gives 0."""
    members = _membership(now, whole_numbers.shape[1])
    present = ~np.isnan(whole_numbers) @ members
    means: Floats = np.rint(np.nan_to_num(whole_numbers) @ members / np.maximum(present, 1))
    return means


@cache
def _membership(now: int, length: int) -> Floats:
    offsets = np.arange(length) - now
    stretches = [(offsets >= start) & (offsets < end) for start, end in pairwise(_EDGES)]
    return np.stack([steps for steps in stretches if steps.any()], axis=1).astype(np.float64)


def _distances(events: Bools, now: int) -> Floats:
    """Log minutes since the last event and, if the window has a future, until the next."""
    sides = [events[:, : now + 1][:, ::-1], events[:, now + 1 :]]
    steps = np.stack([steps_until(side) for side in sides if side.shape[1]], axis=1)
    return 2.0 * log_steps(steps) + 64
