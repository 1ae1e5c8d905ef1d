"""Tilmanne's 25 features (table 4), by their numbers there. Windows count epochs of 30 s."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from stream_scoring.models.classifiers import COUNT, Readings
from stream_scoring.models.files import Data
from stream_scoring.operators import Floats
from stream_scoring.signals.windows import number_where, or_else, sample_sd, total

LONGEST_WINDOW = 121
# Those that need samples within the epoch read these channels.
CHANNELS = {
    6: ("moving_halves", "movement_periods"),
    7: ("moving_halves", "movement_periods"),
    23: ("longest_period_halves",),
    24: ("joined_halves",),
}
# Features 10 to 19 are the five epochs on each side.
_OFFSETS = dict(zip(range(10, 20), (-5, -4, -3, -2, -1, 1, 2, 3, 4, 5), strict=True))


class Feature(Data):
    number: int = Field(ge=1, le=25)
    window: int = Field(1, ge=1, le=LONGEST_WINDOW)  # centred, so odd
    factor: float = Field(5, gt=0)  # feature 22's multiple of the mean activity

    @model_validator(mode="after")
    def _is_centred(self) -> Self:
        if self.window % 2 == 0:
            raise ValueError("a centred window needs an odd length")
        return self

    @property
    def reach(self) -> int:
        """How many epochs it reads on each side, at most."""
        neighbour = 1 if self.number in (3, 4) else abs(_OFFSETS.get(self.number, 0))
        return max(self.window // 2, neighbour)

    def of(self, readings: Readings, usual: Floats) -> Floats:
        """Its value in the middle of each window. `usual` is the file's mean activity."""
        middle = readings[COUNT].shape[-1] // 2
        span = slice(middle - self.window // 2, middle + self.window // 2 + 1)
        window, activity = readings[COUNT][..., span], readings[COUNT][..., middle]

        def neighbour(offset: int) -> Floats:
            return or_else(readings[COUNT][..., middle + offset], activity)

        value: Floats
        match self.number:
            case 1:
                value = activity
            case 2:
                value = total(window)
            case 3 | 4:
                value = activity - neighbour(-1 if self.number == 3 else 1)
            case 5:
                value = usual
            case 6 | 7:
                moving, periods = (total(readings[name][..., span]) for name in CHANNELS[6])
                value = moving / np.maximum(periods, 1)
            case 8:
                value = sample_sd(window)
            case 9:
                value = number_where(window, lambda count: (count >= 9) & (count <= 16))
            case 20 | 21:
                value = (np.fmax if self.number == 20 else np.fmin).reduce(window, axis=-1)
            case 22:
                limit = self.factor * usual
                value = number_where(window, lambda count: count > limit)
            case 23 | 24:
                value = total(readings[CHANNELS[self.number][0]][..., span])
            case 25:
                value = np.log(activity + 1)
            case _:
                value = neighbour(_OFFSETS[self.number])
        return value


_TABLE_4_WINDOWS = {2: 21, 7: 11, 8: 21, 9: 21, 20: 21, 21: 21, 22: 21, 24: 11}
TABLE_4 = {n: Feature(number=n, window=_TABLE_4_WINDOWS.get(n, 1)) for n in range(1, 26)}
OPTIMISED = TABLE_4 | {
    2: Feature(number=2, window=37),
    8: Feature(number=8, window=25),
    20: Feature(number=20, window=19),
    22: Feature(number=22, window=47, factor=2.025),
}
FOR_NETWORK = (2, 8, 20, 22, 25)
FOR_TREE = (2, 5, 7, 8, 10, 14, 20, 22, 25)
