"""Lüdtke's hidden Markov model: two states and log-normal emissions (3.3)."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from stream_scoring.models.classifiers import (
    channels_of,
    end_with_counts_alone,
    first_answer,
    readings_of,
)
from stream_scoring.models.files import Data, PublishedModel
from stream_scoring.models.gaussian import Gaussian
from stream_scoring.models.linear import Linear
from stream_scoring.operators import Floats, Scores, with_unknown_future
from stream_scoring.scorers.formula import FittedOptions
from stream_scoring.scorers.luedtke import REACH, SOURCE, OnFeatures
from stream_scoring.scorers.recursive import Recursive
from stream_scoring.signals.delay_lines import joined
from stream_scoring.signals.two_states import Moves, asleep_on_best_path, leads_after
from stream_scoring.signals.windows import or_else

Chance = Annotated[float, Field(gt=0, lt=1)]
# Each track's columns in a profile.
_FINAL, _EXPECTED = slice(0, None, 2), slice(1, None, 2)


class Emissions(OnFeatures):
    """Gaussians over axes in the space of ln(feature - lowest + offset)."""

    lowest: list[float]  # 0, unless the feature can be negative
    offsets: list[PositiveFloat]  # a log-normal has no zeros, and counts have many
    axes: list[Linear]  # each feature alone, or principal components
    asleep: Gaussian
    awake: Gaussian

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        by_feature = {len(self.features), len(self.lowest), len(self.offsets)}
        by_feature |= {len(axis.weights) for axis in self.axes}
        by_axis = {len(self.axes), len(self.asleep.mean), len(self.awake.mean)}
        if len(by_feature) > 1 or len(by_axis) > 1:
            raise ValueError("the features, axes and Gaussians differ in size")
        return self

    def log_ratio(self, columns: Sequence[Floats]) -> Floats:
        """ln p(features | sleep) - ln p(features | wake)."""
        logs = [
            np.log(np.maximum(column - lowest, 0) + offset)
            for column, lowest, offset in zip(columns, self.lowest, self.offsets, strict=True)
        ]
        place = [axis.score(logs) for axis in self.axes]
        return self.asleep.log_density(place) - self.awake.log_density(place)


class Transitions(Data):
    """Relative frequencies in the training data, by the minute."""

    share_asleep: Chance
    falls_asleep: Chance
    wakes: Chance

    @model_validator(mode="after")
    def _states_last(self) -> Self:
        if self.falls_asleep + self.wakes >= 1:
            raise ValueError("states must be likelier to last than to alternate")
        return self

    @cached_property
    def moves(self) -> Moves:
        chances = (1 - self.wakes, self.wakes, self.falls_asleep, 1 - self.falls_asleep)
        return Moves(*map(math.log, chances))

    @property
    def prior(self) -> float:
        return math.log(self.share_asleep / (1 - self.share_asleep))

    def filtered(self, expected: float, log_ratios: Floats) -> Floats:
        """The forward filter: after each minute, the log odds that the next will be sleep."""
        falls_asleep, persistence = self.falls_asleep, 1 - self.wakes - self.falls_asleep
        expected, series = self.prior if math.isnan(expected) else expected, []
        for ratio in log_ratios.tolist():
            if ratio == ratio:
                chance = falls_asleep + persistence * (1 + math.tanh((expected + ratio) / 2)) / 2
                expected = math.log(chance / (1 - chance))
            series.append(expected)
        return np.array(series)


class MarkovChain(Data):
    transitions: Transitions
    emissions: Annotated[list[Emissions], AfterValidator(end_with_counts_alone)]


class HmmModel(PublishedModel):
    operator = "hmm"
    version = 1

    sleep: MarkovChain
    rest: MarkovChain


class HmmOptions(FittedOptions):
    lag: int = Field(30, ge=1, le=240, description="Minutes that the best path is given to settle")


class Hmm(Recursive):
    """The most probable sequence of states, by Viterbi's algorithm.

    Departures: a final is read off the best path `lag` minutes later, not at the end of the file.
    A provisional state comes from the forward filter, on features low-passed with the first half
    of the kernel. Minutes without data are left out of the chain. An offset gives zeros a
    logarithm, and principal components are those of the logarithms. On features, see
    `MinuteClassifier`.
    """

    name = "hmm"
    source = SOURCE
    options_model = HmmOptions
    history = REACH
    profile_size = 4

    def __init__(self, options: HmmOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        model = HmmModel.load(options.model)
        self.per_person = model.per_person
        self.chains = (model.sleep, model.rest)
        self.channels = channels_of(*model.sleep.emissions, *model.rest.emissions)
        self.lookahead = REACH + options.lag + 1
        readings = {f"reading{row}": ("<f4", 2 * REACH) for row in range(1 + len(self.channels))}
        self.keep(readings | {f"leads{track}": ("<f8", options.lag) for track in (0, 1)})

    def follow(self, state: np.void, steps: Floats, first_step: int) -> list[Floats]:
        rows = [joined(state[f"reading{n}"], new) for n, new in enumerate(np.atleast_2d(steps))]
        series = np.stack(rows) if self.channels else rows[0]
        windows = np.moveaxis(sliding_window_view(series, 2 * REACH + 1, axis=-1), -2, 0)
        so_far = with_unknown_future(windows[..., REACH:], REACH)
        columns = []
        for track, chain in enumerate(self.chains):
            line, moves = state[f"leads{track}"], chain.transitions.moves
            evidence = self.log_ratios(chain, windows)
            leads = leads_after(float(line[-1]), evidence, moves, chain.transitions.prior)
            asleep = asleep_on_best_path(joined(line, leads), self.options.lag, moves)
            expected = float(state["context"][_EXPECTED][track])
            filtered = chain.transitions.filtered(expected, self.log_ratios(chain, so_far))
            columns += [asleep.astype(np.float64), filtered]
        return columns

    def log_ratios(self, chain: MarkovChain, windows: Floats) -> Floats:
        readings = readings_of(windows, self.channels, self.options.scale)
        return first_answer(
            chain.emissions, lambda fitted: fitted.log_ratio(fitted.columns(readings))
        )

    def final(self, windows: Floats, profile: Floats) -> Scores:
        asleep = profile[..., _FINAL] == 1
        return Scores(asleep[..., 0], asleep[..., 1])

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        so_far = with_unknown_future(windows, REACH)
        sleep, rest = (
            or_else(profile[..., _EXPECTED][..., track], chain.transitions.prior)
            + self.log_ratios(chain, so_far)
            for track, chain in enumerate(self.chains)
        )
        return Scores(sleep > 0, rest > 0)
