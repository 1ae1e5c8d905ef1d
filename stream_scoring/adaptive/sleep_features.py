"""What tells sleep from lying awake: how large, and how near, the surrounding movements are."""

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.features import HISTORY, Features, log_steps, steps_until
from stream_scoring.adaptive.levels import log2_sixteenths
from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.operators import Floats

_BACK = np.array([1, 3, 7, 16, 41, 121])
_AHEAD = np.array([2, 10, 30])
# In parts of the waking scale: a movement counts from the first, and in full from the second.
_SMALL, _LARGE = 0.1, 0.8
_SIZE_GAIN = 640
_USUAL_NIGHT = 0.57  # the scale that a night alone shows, against the waking one
_SINCE_LARGER_THAN = (0.1, 0.4, 1.0)

# The waking scale is the person's own once this many minutes of movement have been seen.
_MOVEMENTS_IN_A_NIGHT, _MOVEMENTS_IN_A_DAY = 350, 700
# From (usual scale / own scale) to (waking scale / own scale). From 0.6 to 5 the usual scale is
# believed. Far outside, this must be another device, and a night is taken to show half the scale.
_RATIOS, _FACTORS = (0.25, 0.6, 5, 9), (2, 0.6, 5, 2)


def share_of_zeros(profile: Floats) -> Floats:
    return profile[:, COLUMNS.shape.start] / 64


def youth(profile: Floats) -> Floats:
    """1 while all that has been seen could be one night, falling to 0 with a waking day."""
    movements = profile[:, COLUMNS.steps_known] * (1 - share_of_zeros(profile))
    fading = (_MOVEMENTS_IN_A_DAY - movements) / (_MOVEMENTS_IN_A_DAY - _MOVEMENTS_IN_A_NIGHT)
    return fading.clip(0, 1)


def waking_scale(profile: Floats, usual_scale: float) -> Floats:
    """The count of an active waking minute.

    A night alone understates it, most of all for a sound sleeper, whose twitches would then pass
    for large movements. So at first it leans on the scale that was usual in training.
    """
    own = profile[:, COLUMNS.scale]
    factor = np.interp(usual_scale / own, _RATIOS, _FACTORS)
    scale: Floats = own * (1 + youth(profile) * (factor - 1))
    return scale


def sleep_features(windows: Floats, profile: Floats, usual_scale: float) -> Features:
    """The share of large movements within several reaches, and the time since the last one.

    Small movements are left out: sleepers twitch about as often as people who lie awake.
    """
    scale = waking_scale(profile, usual_scale)[:, None]
    past = windows[:, HISTORY::-1] / scale
    sides = [(past, _BACK)]
    if windows.shape[1] > HISTORY + 1:
        sides.append((windows[:, HISTORY + 1 :] / scale, _AHEAD))
    columns: list[NDArray[np.number]] = []
    for side, reaches in sides:
        near = side[:, : reaches[-1]]
        size = np.rint(np.fmax(near - _SMALL, 0).clip(max=_LARGE - _SMALL) * _SIZE_GAIN)
        within = (np.arange(reaches[-1])[:, None] < reaches).astype(np.float32)
        present = (~np.isnan(near)).astype(np.float32) @ within
        columns.append(np.rint(size.astype(np.float32) @ within / np.maximum(present, 1)))
    since = np.stack([steps_until(past > least) for least in _SINCE_LARGER_THAN], axis=1)
    # On a first night, large movements throughout tell of someone who is much awake.
    own = log2_sixteenths((profile[:, COLUMNS.scale, None] / scale).clip(1 / 8, 1.5) / _USUAL_NIGHT)
    columns += [2 * log_steps(since), np.rint(4 * own * youth(profile)[:, None])]
    return np.concatenate(columns, axis=1, dtype=np.float32)
