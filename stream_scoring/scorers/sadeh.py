"""Sadeh 1994: a discriminant on four features of eleven minutes."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from stream_scoring.operators import Bools, Floats
from stream_scoring.scorers.formula import FittedOptions, Formula, LinearFormula
from stream_scoring.signals.windows import mean, number_where, sample_sd


class Coefficients(NamedTuple):
    intercept: float
    mean: float
    nat: float
    sd: float
    log: float


PRESETS = {
    "original": Coefficients(7.601, 0.065, 1.08, 0.056, 0.703),
    # Tilmanne et al. 2009, equations 12 and 13: refits on infants.
    "tilmanne-sse": Coefficients(1.574, 0.0056, 0.0854, 0.006, 0.088),
    "tilmanne-sesp": Coefficients(44.4398, 0.302, 5.2709, 0.2835, 2.8459),
}


class SadehOptions(FittedOptions):
    preset: Literal["original", "tilmanne-sse", "tilmanne-sesp"] = Field(
        "original", description="Sadeh's coefficients, or one of Tilmanne's refits"
    )


class Sadeh(LinearFormula):
    """Sleep if PS = 7.601 - 0.065 mean - 1.08 NAT - 0.056 SD - 0.703 ln(count + 1) >= 0.

    The mean and NAT (minutes with 50 <= count < 100) cover t-5 to t+5; the sample SD covers t-5
    to t. Departures: features use the minutes that have data, so a provisional state rests on
    t-5 to t, and NAT is made up to eleven minutes. Tilmanne's presets were fitted on 30 s epochs,
    with NAT counting every epoch of 48 or more; here they run on Sadeh's features of minutes.
    """

    name = "sadeh"
    source = "Sadeh, Sharkey and Carskadon 1994, Sleep 17(3)"
    options_model = SadehOptions
    history = 5
    lookahead = 5
    term_count = 4

    def terms(self, windows: Floats) -> list[Floats]:
        return _features(windows)

    def asleep(self, windows: Floats) -> Bools:
        return _discriminant(windows, PRESETS[self.options.preset]) >= 0


class SadehActiLife(Formula):
    """Sadeh's discriminant on min(count, 300); sleep if PS > -4.

    As in ActiLife, a neighbouring minute without data counts as zero.
    """

    name = "sadeh-actilife"
    source = "Sadeh et al. 1994, as ActiGraph's ActiLife computes it"
    history = 5
    lookahead = 5

    def asleep(self, windows: Floats) -> Bools:
        return _discriminant(np.minimum(np.nan_to_num(windows), 300), PRESETS["original"]) > -4


def _features(windows: Floats) -> list[Floats]:
    """The mean, NAT, the SD and the logarithm."""
    return [
        mean(windows),
        number_where(windows, lambda count: (count >= 50) & (count < 100)),
        sample_sd(windows[..., :6]),
        np.log(windows[..., 5] + 1),
    ]


def _discriminant(windows: Floats, weights: Coefficients) -> Floats:
    level, nat, sd, log = _features(windows)
    against_sleep = weights.mean * level + weights.nat * nat + weights.sd * sd + weights.log * log
    return weights.intercept - against_sleep
