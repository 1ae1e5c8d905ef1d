"""What tells sleep from lying awake: how large, and how near, the surrounding movements are."""

import numpy as np

from stream_scoring.adaptive.features import HISTORY, Features
from stream_scoring.adaptive.levels import levels_of
from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.stages import Floats

_BACK = np.array([0, 1, 2, 5, 10, 20, 40])
_AHEAD = np.array([1, 3, 10, 30])
_LARGE = 48  # the level of a count of about a fifth of the waking scale

# The waking scale is the person's own once this many minutes of movement have been seen.
_MOVEMENTS_IN_A_NIGHT, _MOVEMENTS_IN_A_DAY = 350, 700
# From (usual scale / own scale) to (waking scale / own scale). From 0.6 to 5 the usual scale is
# believed. Far outside, this must be another device, and a night is taken to show half the scale.
_RATIOS, _FACTORS = (0.25, 0.6, 5, 9), (2, 0.6, 5, 2)


def youth(context: Floats) -> Floats:
    """1 while all that has been seen could be one night, falling to 0 with a waking day."""
    zeros = context[:, COLUMNS.shape.start] / 64
    movements = context[:, COLUMNS.steps_known] * (1 - zeros)
    fading = (_MOVEMENTS_IN_A_DAY - movements) / (_MOVEMENTS_IN_A_DAY - _MOVEMENTS_IN_A_NIGHT)
    return fading.clip(0, 1)


def waking_scale(context: Floats, usual_scale: float) -> Floats:
    """The count of an active waking minute.

    A night alone understates it, most of all for a sound sleeper, whose twitches would then pass
    for large movements. So at first it leans on the scale that was usual in training.
    """
    own = context[:, COLUMNS.scale]
    factor = np.interp(usual_scale / own, _RATIOS, _FACTORS)
    scale: Floats = own * (1 + youth(context) * (factor - 1))
    return scale


def sleep_features(windows: Floats, context: Floats, usual_scale: float) -> Features:
    """The largest movement, and the share of large ones, within several reaches of the step."""
    scale = 2 * waking_scale(context, usual_scale)[:, None]
    sides = [(windows[:, HISTORY::-1], _BACK), (windows[:, HISTORY:], _AHEAD)]
    columns = []
    for side, reaches in sides[: 1 + (windows.shape[1] > HISTORY + 1)]:
        near = side[:, : reaches[-1] + 1]
        levels = levels_of(near, scale)
        large = np.cumsum(levels >= _LARGE, axis=1, dtype=np.int8)[:, reaches]
        present = np.cumsum(~np.isnan(near), axis=1, dtype=np.int8)[:, reaches]
        columns.append(np.maximum.accumulate(levels, axis=1)[:, reaches])
        columns.append(np.rint(64 * np.sqrt(large / np.maximum(present, 1))))
    return np.concatenate(columns, axis=1, dtype=np.float32)
