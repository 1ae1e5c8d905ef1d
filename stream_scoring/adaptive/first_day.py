"""What to assume while all that has been seen of a person could be one night."""

import numpy as np

from stream_scoring.adaptive.person import COLUMNS
from stream_scoring.operators import Floats

# The waking scale is the person's own once this many minutes of movement have been seen.
_MOVEMENTS_IN_A_NIGHT, _MOVEMENTS_IN_A_DAY = 350, 700
# From (usual scale / own scale) to (waking scale / own scale). From 0.6 to 5 the usual scale is
# believed. Far outside, this must be another device, and a night is taken to show half the scale.
_RATIOS, _FACTORS = (0.25, 0.6, 5, 9), (2, 0.6, 5, 2)
# The unit of size, in waking scales: on a first night, as in the laboratory, and after it. The
# second is set so that healthy sleepers' totals meet their diaries.
_FIRST_NIGHT_UNIT, _LATER_UNIT = 0.65, 1.55


def share_of_zeros(profile: Floats) -> Floats:
    return profile[..., COLUMNS.shape.start] / 64


def youth(profile: Floats) -> Floats:
    """1 while all that has been seen could be one night, falling to 0 with a waking day."""
    movements = profile[..., COLUMNS.steps_known] * (1 - share_of_zeros(profile))
    fading = (_MOVEMENTS_IN_A_DAY - movements) / (_MOVEMENTS_IN_A_DAY - _MOVEMENTS_IN_A_NIGHT)
    return fading.clip(0, 1)


def waking_scale(profile: Floats, usual_scale: float) -> Floats:
    """The count of an active waking minute.

    A night alone understates it, most of all for a sound sleeper, whose twitches would then pass
    for large movements. So at first it leans on the scale that was usual in training.
    """
    own = profile[..., COLUMNS.scale]
    factor = np.interp(usual_scale / own, _RATIOS, _FACTORS)
    scale: Floats = own * (1 + youth(profile) * (factor - 1))
    return scale


def movement_unit(profile: Floats, usual_scale: float) -> Floats:
    """The count of a large movement in bed."""
    factor = _LATER_UNIT + youth(profile) * (_FIRST_NIGHT_UNIT - _LATER_UNIT)
    return waking_scale(profile, usual_scale) * factor
