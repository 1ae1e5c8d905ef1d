"""What tells sleep from lying awake: how large, and how near, the surrounding movements are."""

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.features import HISTORY, Features
from stream_scoring.adaptive.first_day import movement_unit, waking_scale, youth
from stream_scoring.adaptive.levels import log2_sixteenths
from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.operators import Floats

_BACK = np.array([3, 16, 121])
_AHEAD = np.array([10])
_SMALL, _LARGE = 0.2, 1.0  # in units: a movement counts from the first, in full from the second
_SIZE_GAIN = 640
_LARGEST_PEAK = 2
# Falling asleep again takes longer after a larger movement. These fade by 1/e in 5, 15 and 45 min.
_FADING = np.cumprod(np.full((_BACK[-1], 3), (0.819, 0.936, 0.978)), axis=0).T.astype(np.float32)
_USUAL_NIGHT = 0.57  # the scale that a night alone shows, against the waking one


def sleep_features(windows: Floats, profile: Floats, usual_scale: float) -> Features:
    """The share of large movements within several reaches, and the faded size of the largest.

    Small movements are left out: sleepers twitch about as often as people who lie awake.
    """
    waking, young = waking_scale(profile, usual_scale)[:, None], youth(profile)[:, None]
    unit = movement_unit(profile, usual_scale)[:, None]
    past = windows[:, HISTORY : HISTORY - _BACK[-1] : -1] / unit
    columns: list[NDArray[np.number]] = [_large_movements(past, _BACK)]
    if windows.shape[1] > HISTORY + 1:
        ahead = windows[:, HISTORY + 1 :][:, : _AHEAD[-1]] / unit
        columns.append(_large_movements(ahead, _AHEAD))
    sizes = log2_sixteenths(1 + 4 * np.fmax(past, 0).clip(max=_LARGEST_PEAK)).astype(np.float32)
    columns += [np.rint(4 * (sizes * fading).max(axis=1, keepdims=True)) for fading in _FADING]
    # On a first night, large movements throughout tell of someone who is much awake.
    own = (profile[:, COLUMNS.scale, None] / waking).clip(1 / 8, 1.5) / _USUAL_NIGHT
    columns.append(np.rint(4 * log2_sixteenths(own) * young))
    return np.concatenate(columns, axis=1, dtype=np.float32)


def _large_movements(near: Floats, reaches: NDArray[np.integer]) -> Features:
    size = np.rint(np.fmax(near - _SMALL, 0).clip(max=_LARGE - _SMALL) * _SIZE_GAIN)
    within = (np.arange(reaches[-1])[:, None] < reaches).astype(np.float32)
    present = (~np.isnan(near)).astype(np.float32) @ within
    means: Features = np.rint(size.astype(np.float32) @ within / np.maximum(present, 1))
    return means
