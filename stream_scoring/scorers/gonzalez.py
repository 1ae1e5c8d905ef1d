"""González: a rough estimate of rest, whose transitions a subject's own network refines."""

from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from stream_scoring.operators import Floats, SpecOptions
from stream_scoring.scorers.rank_order import RankOrder
from stream_scoring.signals import online_network
from stream_scoring.signals.delay_lines import (
    closed_and_opened,
    joined,
    moving_count,
    moving_median,
)
from stream_scoring.signals.trailing import PERCENTILE_STATE, trailing_percentile
from stream_scoring.signals.windows import or_else

START_WINDOW, WEAR_WINDOW = 20, 120
MEDIAN_WINDOW = L_P = 61
HOUR, FEATURE_WINDOW = 60, 5
FIRST_DAY_CAP = 0.1

WEAR_DELAY = WEAR_WINDOW - 1
MEDIAN_DELAY = WEAR_DELAY + MEDIAN_WINDOW // 2
ROUGH_DELAY = MEDIAN_DELAY + 2 * (L_P - 1)
# The rough states that decide whether a window is an hour from every transition.
_SPAN = HOUR + FEATURE_WINDOW + HOUR


class GonzalezOptions(SpecOptions):
    refine: Literal["split", "paper", "none"] = Field(
        "split", description="How the network moves a transition; none leaves the rough estimate"
    )
    sleep_hours: float = Field(8, gt=0, lt=24, description="h_s, the usual rest in a day")
    wear_share: float = Field(
        0.005, ge=0, le=0.5, description="Off the wrist below this share of active minutes in 2 h"
    )


class Gonzalez(RankOrder):
    """Preprocessing (3.1), the rough estimate (3.2) and the learning step (3.3).

    The network learns from 5 min windows that are over an hour from any rough transition. It has
    one hidden layer, and judges the window centred on each minute within an hour of a transition.

    Departures:
    - By the paper's rule (`refine=paper`) the old state lasts up to the last window that the
      network gives to it, so a transition can only move later, and one stray window moves it. By
      default it moves either way, to where the network finds the two states most likely.
    - The paper's non-wear rule (`wear_share=0.1`) takes sound sleep for an empty wrist, so the
      default asks for no movement at all. Such windows get the largest count so far.
    - The time before wear begins teaches nothing, but is still scored. The paper gives no lengths
      for these two windows: ours are 2 h and 20 min.
    - The percentile is a trailing one (see `trailing_percentile`). Medians leave out gaps and are
      not padded. Transitions stay put until the network has seen 2 h of each state.
    - The paper has no causal form. A provisional state compares the median of the last 31 minutes
      with the threshold.
    """

    name = "gonzalez"
    source = 'González y Viagas 2014, "Automatic biorhythms description from actigraphy data"'
    options_model = GonzalezOptions
    history = MEDIAN_WINDOW // 2

    def __init__(self, options: GonzalezOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.lookahead = ROUGH_DELAY + (0 if options.refine == "none" else HOUR) + 1
        self.keep(
            {
                "counts": ("<f4", 2 * WEAR_DELAY),
                "x": ("<f4", ROUGH_DELAY - WEAR_DELAY + _SPAN - 1),
                "y1": ("<f2", 4 * (L_P - 1)),
                "rough": ("<f2", _SPAN - 1),
                "moved": ("<f2", 2 * HOUR),
            },
            largest="<f8",
            is_worn="?",
            worn_from="<i8",
            p=PERCENTILE_STATE,
            network=online_network.NETWORK_STATE,
        )

    def follow(self, state: np.void, steps: Floats, first_step: int) -> list[Floats]:
        x = joined(state["x"], self._preprocessed(state, steps, first_step))
        awake, p, seen = self._rough_estimate(state, x, first_step - MEDIAN_DELAY, len(steps))
        if self.options.refine != "none":
            awake = self._refined(state, x, awake, first_step - ROUGH_DELAY)
        return [awake, p, seen]

    def _preprocessed(self, state: np.void, steps: Floats, first_step: int) -> Floats:
        """Section 3.1: note when wear begins, and fill the windows without a wrist."""
        counts = joined(state["counts"], steps)
        busy = moving_count(counts > 0, START_WINDOW)[-len(steps) :] > START_WINDOW * 3 / 4
        if busy.any() and not state["is_worn"]:
            state["is_worn"] = True
            state["worn_from"] = first_step + busy.argmax() - (START_WINDOW - 1)
        could_be_active = moving_count(counts != 0, WEAR_WINDOW)  # a gap is no proof of stillness
        removed = moving_count(could_be_active < WEAR_WINDOW * self.options.wear_share, WEAR_WINDOW)
        largest = np.fmax.accumulate(np.concatenate([[state["largest"]], steps]))[1:]
        state["largest"] = largest[-1]
        kept = counts[WEAR_DELAY:-WEAR_DELAY]
        return np.where((removed > 0) & ~np.isnan(kept), np.maximum(largest, 1), kept)

    def _rough_estimate(
        self, state: np.void, x: Floats, first_step: int, size: int
    ) -> tuple[Floats, Floats, Floats]:
        """Section 3.2: whether awake, the threshold, and how many minutes that rests on."""
        x = x[-(size + MEDIAN_WINDOW - 1) :]
        x_f = moving_median(x, MEDIAN_WINDOW)  # eq. 31
        x_f[np.isnan(x[MEDIAN_WINDOW // 2 :][:size])] = np.nan
        worn = state["is_worn"] & (first_step + np.arange(size) >= state["worn_from"])
        seen = state["p"]["seen"] + np.cumsum(worn & ~np.isnan(x_f))
        share = self.options.sleep_hours / 24
        p = trailing_percentile(state["p"], np.where(worn, x_f, np.nan), share, FIRST_DAY_CAP)
        y1 = np.where(np.isnan(x_f), np.nan, x_f > p)  # eq. 32
        return closed_and_opened(state["y1"], y1), p, seen  # eq. 33

    def _refined(self, state: np.void, x: Floats, newest: Floats, first_step: int) -> Floats:
        """Learn and move transitions in order of time. `x` and the rough states start together."""
        network, size = state["network"], len(newest)
        rough = joined(state["rough"], newest)
        moved = np.concatenate([state["moved"], np.full(size, np.nan)])
        windows = sliding_window_view(x, FEATURE_WINDOW)
        changes = np.abs(np.diff(rough))[-size:] == 1
        steady = (moving_count(rough == 0, _SPAN) == 0) | (moving_count(rough == 1, _SPAN) == 0)
        teaches = (
            steady
            & ((first_step + np.arange(size) + 1) % FEATURE_WINDOW == 0)
            & (moving_count(np.isnan(x), FEATURE_WINDOW)[HOUR:][:size] == 0)
            & state["is_worn"]
            & (first_step + np.arange(size) - HOUR - FEATURE_WINDOW + 1 >= state["worn_from"])
        )
        lessons = iter(
            features_of(windows[HOUR + np.flatnonzero(teaches)]) if teaches.any() else ()
        )
        for at in np.flatnonzero(teaches | changes).tolist():
            if teaches[at]:
                online_network.learn_one(network, next(lessons), int(rough[at + HOUR]))
            elif online_network.is_ready(network):
                # The windows centred on the 2 h around the transition.
                around = windows[at + _SPAN - 1 - HOUR - FEATURE_WINDOW // 2 :][: 2 * HOUR]
                odds = or_else(online_network.log_odds(network, features_of(around)), 0)
                after = newest[at]
                place = self.new_place(odds if after else -odds)
                moved[at + place : at + HOUR] = after
                moved[at + HOUR : at + place] = 1 - after
        state["moved"] = moved[size:]
        return or_else(moved[:size], rough[-size - HOUR : -HOUR])

    def new_place(self, for_change: Floats) -> int:
        """Where in the 2 h the new state begins, given each minute's log odds of that state."""
        if self.options.refine == "paper":
            return max([HOUR, *(np.flatnonzero(for_change < 0) + 1).tolist()])
        against = np.concatenate([[0], np.cumsum(for_change)])
        return int(against.argmin())


def features_of(windows: Floats) -> Floats:
    """Appendix E's eight features of each window of five counts, scaled for the network."""
    ordered = np.sort(np.ascontiguousarray(windows), axis=-1)
    least, second, middle, fourth, most = ordered.T
    mean = (least + second + middle + fourth + most) / 5
    sd = np.sqrt(sum((count - mean) ** 2 for count in ordered.T) / 5)
    # MATLAB's quartiles, which give the values in figure 26.
    iqr = (0.75 * fourth + 0.25 * most) - (0.25 * least + 0.75 * second)
    repeats = (ordered[:, :, None] == ordered[:, None, :]).sum(axis=-1)
    mode = ordered[np.arange(len(ordered)), repeats.argmax(axis=-1)]
    levels = np.log1p(np.stack([middle, iqr, mean, sd, most, least, mode], axis=-1)) / 4 - 0.5
    zeros = (ordered == 0).sum(axis=-1, keepdims=True) / 5 - 0.5
    return np.concatenate([levels, zeros], axis=-1)
