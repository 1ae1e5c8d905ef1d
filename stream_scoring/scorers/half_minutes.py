"""The base of scorers whose papers count in epochs of 30 s."""

import math

import numpy as np

from stream_scoring.operators import Floats, Scorer


class OnHalfMinutes(Scorer):
    """Works in steps of 30 s where the device's epochs add up to them.

    Otherwise each minute is split into two equal halves, and takes the first one's state.
    """

    @classmethod
    def step_for(cls, epoch_seconds: int) -> int:
        return 60 if 30 % epoch_seconds else 30

    def reach(self, before: int, after: int) -> None:
        """Declare the window, in half minutes on each side of the scored one."""
        self._before, self._after = before, after
        in_minutes = self.step_seconds == 60
        self.history = math.ceil(before / 2) if in_minutes else before
        self.lookahead = after // 2 if in_minutes else after

    def half_minutes(self, windows: Floats) -> Floats:
        """Windows of half minutes, as declared by `reach`."""
        if self.step_seconds == 30:
            return windows
        halves = np.arange(-self._before, self._after + 1)
        split = windows[..., self.history + halves // 2]
        counts = split[..., 0, :] if self.channels else split
        counts /= 2
        return split
