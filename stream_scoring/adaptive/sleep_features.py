"""What tells sleep from lying awake: how large, and how near, the last movements were."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from stream_scoring.adaptive.features import HISTORY, Features
from stream_scoring.adaptive.first_day import movement_unit, waking_scale, youth
from stream_scoring.adaptive.levels import log2_sixteenths
from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.operators import Floats

_BACK = (3, 16, 121)
_SMALL, _LARGE = 0.3, 0.7  # in units: a movement counts from the first, in full from the second
_SIZE_GAIN = 640
_LARGEST_PEAK = 2
# Falling asleep again takes longer after a larger movement. These fade by 1/e in 5, 15 and 45 min.
_FADING = np.cumprod(np.full((_BACK[-1], 3), (0.819, 0.936, 0.978)), axis=0).T.astype(np.float32)
_LARGEST_SIZE = log2_sixteenths(np.array([1.0 + 4 * _LARGEST_PEAK]))
# Oldest first, without the steps at which any size has faded to nothing.
_NEAR_FADING = [each[4 * _LARGEST_SIZE * each >= 0.5][::-1, None].copy() for each in _FADING]
_USUAL_NIGHT = 0.57  # the scale that a night alone shows, against the waking one


def sleep_features(windows: Floats, profile: Floats, usual_scale: float) -> Features:
    """The share of large movements within several reaches, and the faded size of the largest.

    Small movements are left out: sleepers twitch about as often as people who lie awake.
    So are later ones, which add nothing against polysomnography.
    """
    return sleep_features_for(windows, profile, usual_scale, [windows.shape[1] - HISTORY - 1])[0]


def sleep_features_for(
    windows: Floats, profile: Floats, usual_scale: float, lookaheads: Sequence[int]
) -> list[Features]:
    """For each look-ahead, `sleep_features` of the step that far before the windows' end."""
    counts = windows.T[-_BACK[-1] - max(lookaheads) :]
    units = np.divide(counts, movement_unit(profile, usual_scale), order="C")
    missing = np.isnan(units)
    present = (~missing).astype(np.float32) if missing.any() else None
    np.copyto(units, 0, where=missing)
    large, sizes = _large_movements(units), _sizes(units)
    # On a first night, large movements throughout tell of someone who is much awake.
    own = (profile[:, COLUMNS.scale] / waking_scale(profile, usual_scale)).clip(1 / 8, 1.5)
    restlessness = np.rint(4 * log2_sixteenths(own / _USUAL_NIGHT) * youth(profile))
    features = []
    for lookahead in lookaheads:
        end, within = len(units) - lookahead, _reaches(len(units), lookahead)
        steps = within.sum(axis=1, keepdims=True) if present is None else within @ present
        peaks = [(sizes[end - len(each) : end] * each).max(axis=0) for each in _NEAR_FADING]
        parts = [np.rint(within @ large / np.maximum(steps, 1)), np.rint(4 * np.array(peaks))]
        features.append(np.concatenate([*parts, restlessness[None]], dtype=np.float32).T)
    return features


def _large_movements(units: Floats) -> Features:
    excess = units - _SMALL
    excess.clip(0, _LARGE - _SMALL, out=excess)
    excess *= _SIZE_GAIN
    return np.rint(excess, out=excess).astype(np.float32)


def _sizes(units: Floats) -> Features:
    peaks = units.clip(0, _LARGEST_PEAK)
    peaks *= 4
    peaks += 1
    return log2_sixteenths(peaks).astype(np.float32)


@cache
def _reaches(length: int, lookahead: int) -> Features:
    """Which of `length` steps lie within each reach of the scored one."""
    ahead = np.arange(length) - (length - 1 - lookahead)
    return np.array([(-reach < ahead) & (ahead <= 0) for reach in _BACK], np.float32)
