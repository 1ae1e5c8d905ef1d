"""Webster: a weighted sum of the most active moments of seven minutes (González, 2.1)."""

import numpy as np

from stream_scoring.operators import Bools, Floats, weighted_sum
from stream_scoring.scorers.formula import LinearFormula

WEIGHTS = (15, 15, 15, 8, 21, 12, 13)  # in hundredths, for minutes t-4 to t+2
THRESHOLD = 4000  # 100 / 0.025


class Webster(LinearFormula):
    """Wake if D = 0.025 * sum(weight * T) >= 1 (eq. 6), where T is a minute's largest epoch.

    Departures: the paper's epochs last 2 s. Longer ones are taken as they are, so `scale` must
    make up for them. A minute that is missing or still to come is taken to be like the rest of
    its window. The five rescoring rules are the rescorer `+webster-rules`.
    """

    name = "webster"
    source = (
        'Webster et al. 1982, "An activity-based sleep monitor system for ambulatory use", as '
        "given by González 2014"
    )
    history = 4
    lookahead = 2
    term_count = 7

    def summarise(self, epochs: Floats) -> Floats:
        largest: Floats = np.fmax.reduce(epochs, axis=-1)
        return largest

    def asleep(self, windows: Floats) -> Bools:
        return weighted_sum(windows, WEIGHTS) < THRESHOLD
