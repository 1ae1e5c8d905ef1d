"""Sazonov: a logistic regression on neighbouring epochs of 30 s (Tilmanne, eq. 9 and table 3)."""

from stream_scoring.operators import Bools, Floats, weighted_sum
from stream_scoring.scorers.formula import FittedOptions, LinearFormula
from stream_scoring.scorers.half_minutes import OnHalfMinutes

# Eq. 9 times 100,000, for epochs t-8 to t.
INTERCEPT = 199_604
WEIGHTS = (10_207, 7_300, 7_494, 8_108, 8_917, 10_194, 9_975, 9_746, 19_450)


class Sazonov(LinearFormula, OnHalfMinutes):
    """Sleep if eta = 1.99604 - sum(weight * activity) >= 0, which is PS >= 0.5 in eq. 10.

    It reads only the past, so provisional and final states agree. Departures: as in Tilmanne, the
    epoch's count stands for its largest acceleration. A missing epoch is taken to be like the
    rest of its window. See `OnHalfMinutes` for epochs over 30 s.
    """

    name = "sazonov"
    source = (
        'Sazonov et al. 2004, "Activity-based sleep-wake identification in infants", as given by '
        "Tilmanne et al. 2009"
    )
    term_count = 9

    def __init__(self, options: FittedOptions, step_seconds: int, *, fitted: bool = True) -> None:
        super().__init__(options, step_seconds, fitted=fitted)
        self.reach(before=8, after=self.term_count - 9)

    def terms(self, windows: Floats) -> list[Floats]:
        return super().terms(self.half_minutes(windows))

    def asleep(self, windows: Floats) -> Bools:
        return weighted_sum(self.half_minutes(windows), WEIGHTS) <= INTERCEPT


class SazonovExtended(Sazonov):
    """The same with the eight following epochs. Tilmanne prints no weights, so they are fitted."""

    name = "sazonov-extended"
    source = (
        'Tilmanne et al. 2009, "Algorithms for sleep-wake identification using actigraphy: a '
        'comparative study and new results", table 3'
    )
    term_count = 17
    ships_model = True
