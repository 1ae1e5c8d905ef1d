"""Oakley: the weighted sum that Actiware computes."""

from pydantic import Field

from stream_scoring.operators import Bools, Floats, weighted_sum
from stream_scoring.scorers.formula import Formula, FormulaOptions

# In hundredths, from the centre outwards, for each epoch length in seconds.
WEIGHTS = {
    15: (400, 20, 20, 20, 20, 4, 4, 4, 4),
    30: (200, 20, 20, 4, 4),
    60: (100, 20, 4),
    120: (50, 12),
}


class OakleyOptions(FormulaOptions):
    threshold: float = Field(40, gt=0, description="Wake above this; Actiware offers 20, 40, 80")


class Oakley(Formula):
    """Wake if the weighted sum over two minutes on each side is above the threshold.

    Epochs of 15, 30, 60 and 120 s have their own weights; others are summed to the first of
    these that they divide. Departure: Actiware leaves an epoch beside a gap unscored, whereas
    here a neighbour that is missing or still to come is taken to be like the rest of the window.
    """

    name = "oakley"
    source = "Oakley 1997, as Philips Actiware computes it"
    options_model = OakleyOptions

    def __init__(self, options: OakleyOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        centre, *side = WEIGHTS[step_seconds]
        self.weights = (*reversed(side), centre, *side)
        self.history = self.lookahead = len(side)

    @classmethod
    def step_for(cls, epoch_seconds: int) -> int:
        return next(step for step in WEIGHTS if step % epoch_seconds == 0)

    def asleep(self, windows: Floats) -> Bools:
        threshold: float = self.options.threshold
        return weighted_sum(windows, self.weights) <= threshold * 100
