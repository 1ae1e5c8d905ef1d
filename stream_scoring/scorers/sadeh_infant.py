"""Sadeh's three discriminants for infants (González, 2.2)."""

import numpy as np

from stream_scoring.epochs import SleepStage, State
from stream_scoring.operators import Floats, Scorer, Scores
from stream_scoring.scorers.formula import FormulaOptions
from stream_scoring.signals.windows import mean, number_where, sample_sd

# Eq. 7 to 9: the intercept, then the weights of nzw, ntl, nth, s5, m1 and lw4.
DISCRIMINANTS = {
    SleepStage.QUIET_SLEEP: (-15.94, 3.223, 2.138, 1.1036, 0.0466, 0.00292, 0.0106),
    SleepStage.ACTIVE_SLEEP: (-5.134, 1.696, 2.062, 0.9568, 0.0585, 0.00556, 0.0105),
    State.WAKE: (-25.638, 1.714, 3.0168, 4.064, 0.1066, 0.0386, 0.016),
}


class SadehInfant(Scorer):
    """Quiet sleep, active sleep or wake, whichever discriminant is greatest.

    Both kinds of sleep are sleep on the main tracks; the stage track tells them apart.

    Departures: González prints the first two intercepts as positive, and then active sleep never
    wins. The signs here are our inference; the original paper was not at hand. Features use the
    minutes that have data, and the three numbers of minutes are made up to eleven.
    """

    name = "sadeh-infant"
    source = (
        'Sadeh et al. 1995, "Activity-based assessment of sleep-wake patterns during the 1st year '
        'of life", as given by González 2014'
    )
    options_model = FormulaOptions
    history = 5
    lookahead = 5
    has_stages = True

    def final(self, windows: Floats, profile: Floats) -> Scores:
        counts = windows * self.options.scale
        features = (
            number_where(counts, lambda count: count == 0),
            number_where(counts, lambda count: (count > 0) & (count < 100)),
            number_where(counts, lambda count: count >= 100),
            sample_sd(counts[..., :6]),
            mean(counts[..., 4:6]),
            np.fmin.reduce(counts[..., 5:10], axis=-1),
        )
        scores = [
            sum((weight * value for weight, value in zip(weights, features, strict=True)), start)
            for start, *weights in DISCRIMINANTS.values()
        ]
        stage = np.array(list(DISCRIMINANTS))[np.array(scores).argmax(axis=0)]
        asleep = stage != State.WAKE
        return Scores(asleep, asleep, stage=stage)
