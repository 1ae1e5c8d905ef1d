"""Pires: a Maxwell and a Gaussian fitted to each window's histogram (González, 2.3)."""

from functools import cache
from itertools import product

import numpy as np
from pydantic import Field

from stream_scoring.operators import Floats, Scores
from stream_scoring.scorers.formula import FormulaOptions
from stream_scoring.scorers.recursive import Recursive
from stream_scoring.signals.delay_lines import joined
from stream_scoring.signals.two_states import Moves, asleep_on_best_path, leads_after

BINS = 32
# (c, sigma), in bins. The shapes are kept apart, or either could play the other's part.
MAXWELLS = tuple(product((-4, -2, 0, 2), (3, 4.5, 7, 10)))
GAUSSIANS = tuple(product((0.5, 1), (0.4, 0.6, 0.9)))
# Densities are whole multiples of 1 / _UNIT, which makes sums over bins exact in any order.
_UNIT = 2**16
_FINAL, _LEAD = range(2)


class PiresOptions(FormulaOptions):
    window: int = Field(15, ge=11, le=241, description="W, in minutes")
    bin_width: float = Field(20, gt=0, description="In counts; the histogram has 32 bins")
    gamma: float = Field(30, gt=0, le=1000, description="The cost of a change of state")
    lag: int = Field(60, ge=1, le=480, description="Minutes that the best path is given to settle")


class Pires(Recursive):
    """Wake where the Maxwell's weight alpha outdoes the Gaussian's beta, smoothed by eq. 17.

    Equation numbers are González's; his eq. 10 lacks a 2 under sigma squared. He gives no window,
    bins or gamma, so the defaults are ours. The paper's signal is the mean acceleration.

    Departures: eq. 13 is minimised exactly in alpha and beta, both at least 0, and over a grid in
    the four shape parameters. Counts beyond the last bin fall in none. Eq. 17 is solved exactly,
    but a state is read off the best path `lag` minutes later, not at the end of the file. A
    provisional state is the last of the best path so far, whose window ended a minute earlier.
    """

    name = "pires"
    source = (
        'Pires, Paiva and Sanches 2009, "Sleep/wakefulness state from actigraphy", as given by '
        "González 2014"
    )
    options_model = PiresOptions
    profile_size = 2

    def __init__(self, options: PiresOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.history = options.window // 2
        self.lookahead = self.history + options.lag + 1
        self.moves = Moves(0, -options.gamma, -options.gamma, 0)
        self.keep({"counts": ("<f4", 2 * self.history), "leads": ("<f8", options.lag)})

    def follow(self, state: np.void, steps: Floats, first_step: int) -> list[Floats]:
        sw = self.preponderance(joined(state["counts"], steps))
        # Eq. 17 charges sw for sleep and -sw for wake.
        leads = leads_after(float(state["leads"][-1]), -2 * sw, self.moves)
        asleep = asleep_on_best_path(joined(state["leads"], leads), self.options.lag, self.moves)
        return [asleep.astype(np.float64), leads]

    def preponderance(self, counts: Floats) -> Floats:
        """Eq. 15, alpha - beta, for each whole window of a series. NaN where it has no data."""
        width = 2 * self.history + 1
        bins = np.minimum(counts * self.options.scale // self.options.bin_width, BINS)
        running = np.zeros((len(counts) + 1, BINS + 1), np.int32)
        np.cumsum(bins[:, None] == np.arange(BINS + 1), axis=0, out=running[1:])
        tallies = running[width:] - running[:-width]
        present = tallies.sum(axis=-1)
        sw, wanted = np.full(len(present), np.nan), np.flatnonzero(present)
        for first in range(0, len(wanted), 128):  # blocks that stay in the processor's cache
            rows = wanted[first : first + 128]
            alpha, beta = _fit(tallies[rows, :BINS].astype(np.float64))
            sw[rows] = (alpha - beta) * _UNIT / present[rows]
        return sw

    def final(self, windows: Floats, profile: Floats) -> Scores:
        asleep = profile[..., _FINAL] == 1
        return Scores(asleep, asleep)

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        asleep = profile[..., _LEAD] > 0
        return Scores(asleep, asleep)


@cache
def _densities() -> tuple[Floats, Floats]:
    """Eq. 10 and 11 at the bins' centres, a row for each pair of shapes."""
    shapes = np.array([(*day, *night) for day, night in product(MAXWELLS, GAUSSIANS)])
    c_m, sigma_m, c_n, sigma_n = shapes.T[..., None]
    r = np.arange(BINS) + 0.5
    shifted = np.maximum(r - c_m, 0)
    day = np.sqrt(2 / np.pi) * shifted**2 / sigma_m**3 * np.exp(-(shifted**2) / (2 * sigma_m**2))
    night = np.exp(-((r - c_n) ** 2) / (2 * sigma_n**2)) / (np.sqrt(2 * np.pi) * sigma_n)
    return np.rint(day * _UNIT), np.rint(night * _UNIT)


@cache
def _products() -> tuple[Floats, Floats, Floats]:
    day, night = _densities()
    return (day * day).sum(axis=-1), (day * night).sum(axis=-1), (night * night).sum(axis=-1)


def _fit(histograms: Floats) -> tuple[Floats, Floats]:
    """Eq. 13: alpha and beta of the pair of shapes that leaves the least squared error."""
    (day, night), (day_day, day_night, night_night) = _densities(), _products()
    on_day, on_night = histograms @ day.T, histograms @ night.T
    alpha = (on_day * night_night - on_night * day_night) / (day_day * night_night - day_night**2)
    # If either weight would be negative it is 0, and the other is fitted alone.
    alpha = np.minimum(np.maximum(alpha, 0), on_day / day_day)
    beta = np.maximum(on_night - alpha * day_night, 0) / night_night
    best = np.arange(len(histograms)), (alpha * on_day + beta * on_night).argmax(axis=-1)
    return alpha[best], beta[best]
