"""Webster's five rescoring rules."""

import math

import numpy as np

from stream_scoring.operators import Bools, Floats, Ints, Rescorer, SpecOptions

# (minutes of wake before, first minutes of sleep that become wake)
AFTER_WAKE = ((4, 1), (10, 3), (15, 4))
# (minutes of wake on both sides, longest sleep that becomes wake)
BETWEEN_WAKE = ((10, 6), (20, 10))


class WebsterRules(Rescorer):
    """Turns sleep that follows long wake, or that is short and surrounded by it, into wake.

    Every rule reads the scorer's states, not another rule's result. The rules are in minutes
    whatever the step; a step is rescored only if all of it falls under a rule. Missing data
    breaks a run. Departure: a provisional state has no future, so only the first three rules act.
    """

    name = "webster-rules"
    source = "Webster et al. 1982, Sleep 5(4), as given by González 2014"

    def __init__(self, options: SpecOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.history = self.lookahead = math.ceil(sum(BETWEEN_WAKE[-1]) * 60 / step_seconds) - 1

    def final(self, windows: Floats) -> Bools:
        asleep: Bools = windows[..., self.history] == 1
        # No rule reaches further into sleep than this, so most steps need no closer look.
        longest = math.ceil(BETWEEN_WAKE[-1][1] * 60 / self.step_seconds)
        in_reach = asleep & (windows[..., self.history - longest : self.history] == 0).any(axis=-1)
        if in_reach.any():
            asleep[in_reach] = self._stays_asleep(windows[in_reach])
        return asleep

    def _stays_asleep(self, windows: Floats) -> Bools:
        sleep_before, wake_before = self._runs(windows[..., : self.history][..., ::-1])
        sleep_after, wake_after = self._runs(windows[..., self.history + 1 :])
        so_far = sleep_before + self.step_seconds
        asleep = np.ones(len(windows), bool)
        for wake, first in AFTER_WAKE:
            asleep &= ~((wake_before >= wake * 60) & (so_far <= first * 60))
        for wake, longest in BETWEEN_WAKE:
            surrounded = np.minimum(wake_before, wake_after) >= wake * 60
            asleep &= ~(surrounded & (so_far + sleep_after <= longest * 60))
        return asleep

    def _runs(self, outwards: Floats) -> tuple[Ints, Ints]:
        """The seconds of sleep next to the scored step, and of the wake beyond that."""
        in_sleep = np.logical_and.accumulate(outwards == 1, axis=-1)
        in_either = np.logical_and.accumulate(in_sleep | (outwards == 0), axis=-1)
        sleep = in_sleep.sum(axis=-1)
        return sleep * self.step_seconds, (in_either.sum(axis=-1) - sleep) * self.step_seconds
