"""Sadeh 1989: a discriminant on the count, three SDs and the next minutes (Lüdtke, 2)."""

import numpy as np

from stream_scoring.models.linear import Linear
from stream_scoring.operators import Bools, Floats
from stream_scoring.scorers.formula import LinearFormula
from stream_scoring.signals.windows import or_else, sample_sd

PUBLISHED = Linear(intercept=4.532, weights=[-0.06828, -0.0385, -0.038, 0.0298, -0.0299])


class Sadeh1989(LinearFormula):
    """Sleep if PS >= 0, where, with sample SDs,

        PS = 4.532 - 0.06828 A(t) - 0.0385 sd(t-5..t-1) - 0.038 sd(t-9..t-1)
             + 0.0298 min(t+1, t+2) - 0.0299 sd(t-2, t-1)

    Lüdtke gives no threshold; 0 is that of Sadeh's later formula. Departures: features use the
    minutes that have data. With none, an SD is 0 and the minimum is the scored minute's count.
    """

    name = "sadeh-1989"
    source = (
        'Sadeh et al. 1989, "Actigraphically based automatic bedtime sleep-wake scoring", as '
        "given by Lüdtke et al. 2017"
    )
    history = 9
    lookahead = 2
    term_count = 5

    def terms(self, windows: Floats) -> list[Floats]:
        count = windows[..., 9]
        sd5, sd9, sd2 = (or_else(sample_sd(windows[..., 9 - n : 9]), 0) for n in (5, 9, 2))
        return [count, sd5, sd9, or_else(np.fmin(windows[..., 10], windows[..., 11]), count), sd2]

    def asleep(self, windows: Floats) -> Bools:
        return PUBLISHED.score(self.terms(windows)) >= 0
