"""Version 1 of the adaptive model. Files that sites trained for it give the states they gave."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.features import HISTORY, Features, log_steps, steps_until
from stream_scoring.adaptive.first_day import waking_scale, youth
from stream_scoring.adaptive.levels import log2_sixteenths
from stream_scoring.adaptive.model import AdaptiveModel
from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.operators import Bools, Floats

_BACK = np.array([1, 3, 7, 16, 41, 121])
_AHEAD = np.array([2, 10, 30])
# In parts of the waking scale: a movement counts from the first, and in full from the second.
_SMALL, _LARGE = 0.1, 0.8
_SIZE_GAIN = 640
_USUAL_NIGHT = 0.57  # the scale that a night alone shows, against the waking one
_SINCE_LARGER_THAN = (0.1, 0.4, 1.0)


class AdaptiveModelV1(AdaptiveModel):
    """It knows no noise floor, has no rule for long stillness, and runs beside `nonwear`."""

    version: ClassVar[int] = 1
    first_night_boost: ClassVar[tuple[int, int]] = (3, 16)

    def _above_floor(self, windows: Floats, profile: Floats) -> Floats:
        return windows

    def _lay_still(self, past: Floats, profile: Floats) -> Bools:
        return np.zeros(len(past), bool)

    def _sleep_features(
        self, windows: Floats, profile: Floats, lookaheads: Sequence[int]
    ) -> list[Features]:
        return [
            _sleep_features(windows[:, -HISTORY - 1 - lookahead :], profile, self.usual_scale)
            for lookahead in lookaheads
        ]


def _sleep_features(windows: Floats, profile: Floats, usual_scale: float) -> Features:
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
