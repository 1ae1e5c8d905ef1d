"""Cole-Kripke: a weighted sum of seven minutes."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from stream_scoring.operators import Bools, Floats, weighted_sum
from stream_scoring.scorers.formula import FittedOptions, Formula, LinearFormula


class WeightSet(NamedTuple):
    weights: tuple[int, ...]  # minutes t-4 to t+2
    threshold: int  # 1 / P
    summary_seconds: int  # a minute is summed up by its most active stretch of this length


WEIGHT_SETS = {
    "luedtke": WeightSet((404, 598, 326, 441, 1408, 508, 350), 100_000, 60),
    "mean": WeightSet((106, 54, 58, 76, 230, 74, 67), 1_000, 60),
    "max30": WeightSet((50, 30, 14, 28, 121, 8, 50), 10_000, 30),
    "max10": WeightSet((550, 378, 413, 699, 1736, 287, 309), 100_000, 10),
}


class ColeKripkeOptions(FittedOptions):
    weights: Literal["luedtke", "mean", "max30", "max10"] = Field(
        "luedtke", description="Which of the published weight sets to use"
    )


class ColeKripke(LinearFormula):
    """Sleep if D = P * sum(weight * count) < 1, over minutes t-4 to t+2.

    Departures: a minute that is missing, or for a provisional state still to come, is taken to be
    like the rest of its window. Where epochs are too long to show a minute's most active 10 s or
    30 s, activity is taken to be even within them.
    """

    name = "cole-kripke"
    source = "Cole et al. 1992, Sleep 15(5), as given by Lüdtke et al. 2017"
    options_model = ColeKripkeOptions
    history = 4
    lookahead = 2
    term_count = 7

    def summarise(self, epochs: Floats) -> Floats:
        seconds = WEIGHT_SETS[self.options.weights].summary_seconds
        if seconds == 60:
            return super().summarise(epochs)
        epoch_seconds = 60 // epochs.shape[-1]
        width = max(1, seconds // epoch_seconds)
        stretches = super().summarise(sliding_window_view(epochs, width, axis=-1))
        largest: Floats = np.fmax.reduce(stretches, axis=-1) * (seconds / (width * epoch_seconds))
        return largest

    def asleep(self, windows: Floats) -> Bools:
        weights, threshold, _ = WEIGHT_SETS[self.options.weights]
        return weighted_sum(windows, weights) < threshold


class ColeKripkeActiLife(Formula):
    """The "mean" weights on min(count / 100, 300), with no rescoring.

    As in ActiLife, a neighbouring minute without data adds nothing to the sum.
    """

    name = "cole-kripke-actilife"
    source = "Cole et al. 1992, as ActiGraph's ActiLife computes it"
    history = 4
    lookahead = 2

    def asleep(self, windows: Floats) -> Bools:
        weights, threshold, _ = WEIGHT_SETS["mean"]
        capped = np.minimum(np.nan_to_num(windows), 300 * 100)
        return weighted_sum(capped, weights) < threshold * 100
