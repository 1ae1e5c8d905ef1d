"""Sadeh 1994: a discriminant on four features of eleven minutes."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from stream_scoring.scorers.formula import Formula, FormulaOptions
from stream_scoring.stages import Bools, Floats, weighted_sum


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


class SadehOptions(FormulaOptions):
    preset: Literal["original", "tilmanne-sse", "tilmanne-sesp"] = Field(
        "original", description="Sadeh's coefficients, or one of Tilmanne's refits"
    )


class Sadeh(Formula):
    """Sleep if PS = 7.601 - 0.065 mean - 1.08 NAT - 0.056 SD - 0.703 ln(count + 1) >= 0.

    The mean and NAT (minutes with 50 <= count < 100) cover t-5 to t+5; the sample SD covers t-5
    to t. Departures: features use the minutes that have data, so a provisional state rests on
    t-5 to t, and NAT is made up to eleven minutes. Tilmanne's presets were fitted on 30 s epochs,
    and run on minutes here.
    """

    name = "sadeh"
    source = "Sadeh, Sharkey and Carskadon 1994, Sleep 17(3)"
    options_model = SadehOptions
    history = 5
    lookahead = 5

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


def _discriminant(windows: Floats, coefficients: Coefficients) -> Floats:
    moderate = np.where(np.isnan(windows), np.nan, (windows >= 50) & (windows < 100))
    against_sleep: Floats = (
        coefficients.mean * _mean(windows)
        + coefficients.nat * weighted_sum(moderate, (1,) * 11)
        + coefficients.sd * _sample_sd(windows[..., :6])
        + coefficients.log * np.log(windows[..., 5] + 1)
    )
    return coefficients.intercept - against_sleep


def _mean(windows: Floats) -> Floats:
    width: int = windows.shape[-1]
    return weighted_sum(windows, (1,) * width) / width


def _sample_sd(windows: Floats) -> Floats:
    present = np.count_nonzero(~np.isnan(windows), axis=-1)
    variance = _mean((windows - _mean(windows)[..., None]) ** 2)
    sd: Floats = np.sqrt(variance * present / np.maximum(present - 1, 1))
    return sd
