"""Crespo: two rounds of median filter, rank-order threshold and morphology (González, 2.4)."""

import numpy as np
from pydantic import Field

from stream_scoring.operators import Floats, SpecOptions
from stream_scoring.scorers.rank_order import RankOrder
from stream_scoring.signals.delay_lines import (
    closed_and_opened,
    delayed,
    in_long_run,
    joined,
    moving_median,
)
from stream_scoring.signals.trailing import PERCENTILE_STATE, trailing_percentile

FIRST_DAY_CAP = 0.25


class CrespoOptions(SpecOptions):
    zeta: int = Field(15, ge=1, le=60, description="A longer run of zeros is replaced")
    zeta_r: int = Field(30, ge=1, le=60, description="A longer run of zeros at rest is invalid")
    zeta_a: int = Field(2, ge=1, le=60, description="The same while active")
    t: float = Field(0.33, gt=0, lt=1, description="The percentile that replaces zeros, as a share")
    alpha: int = Field(8, ge=1, le=8, description="The median's window, in hours")
    sleep_hours: float = Field(8, gt=0, lt=24, description="h_s, the usual rest in a day")
    l_p: int = Field(61, ge=3, le=61, description="The first structuring element, in minutes")


class Crespo(RankOrder):
    """A rough estimate of rest, then a second one that leaves out implausible runs of zeros.

    Equation numbers are González's; his eq. 29 should read y2.

    Departures: the three percentiles are trailing ones (see `trailing_percentile`). The ends are
    not padded with the file's maximum: each median is over the minutes that exist and are valid,
    which also makes eq. 27's window grow from the ends. Where none is valid, the first estimate
    stands. An even L_p is made odd. The paper has no causal form: a provisional state compares
    the median of the last 31 minutes, the known half of its shortest window, with the threshold.
    """

    name = "crespo"
    source = (
        'Crespo et al. 2012, "Automatic identification of activity-rest periods based on '
        'actigraphy", as given by González 2014'
    )
    options_model = CrespoOptions
    history = 30

    def __init__(self, options: CrespoOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        half_window, element = 30 * options.alpha, options.l_p // 2 * 2
        self.window = 2 * half_window + 1  # L_w
        self.longest_run = max(options.zeta_r, options.zeta_a)
        first_delay = options.zeta + half_window + 2 * element
        self.lookahead = first_delay + self.longest_run + half_window + 4 * element + 1
        self.keep(
            {
                "s": ("<f4", 2 * options.zeta),
                "x": ("<f4", 2 * half_window),
                "y1": ("<f2", 4 * element),
                "s_waiting": ("<f4", first_delay + 2 * self.longest_run),
                "ye": ("<f2", 2 * self.longest_run),
                "ye_waiting": ("<f2", half_window),
                "valid": ("<f4", 2 * half_window),
                "y2": ("<f2", 8 * element),
            },
            s_t=PERCENTILE_STATE,
            p1=PERCENTILE_STATE,
            p2=PERCENTILE_STATE,
        )

    def follow(self, state: np.void, steps: Floats, first_step: int) -> list[Floats]:
        seen = state["s_t"]["seen"] + np.cumsum(~np.isnan(steps))
        rough = self._preprocessing(state, steps)
        return [*self._processing(state, steps, rough), seen]

    def _preprocessing(self, state: np.void, steps: Floats) -> Floats:
        zeta, s = self.options.zeta, joined(state["s"], steps)
        s_t = trailing_percentile(state["s_t"], steps, self.options.t, FIRST_DAY_CAP)
        x = joined(state["x"], np.where(in_long_run(s == 0, zeta), s_t, s[zeta:-zeta]))  # eq. 20
        x_f = moving_median(x, self.window)  # eq. 22
        x_f[np.isnan(x[self.window // 2 :][: len(steps)])] = np.nan
        p = trailing_percentile(state["p1"], x_f, self.options.sleep_hours / 24, FIRST_DAY_CAP)
        y1 = np.where(np.isnan(x_f), np.nan, x_f > p)  # eq. 23
        return closed_and_opened(state["y1"], y1)  # eq. 24

    def _processing(self, state: np.void, steps: Floats, rough: Floats) -> tuple[Floats, Floats]:
        y_e, margin = joined(state["ye"], rough), self.longest_run
        s = joined(state["s_waiting"], steps)[: len(y_e)]
        b = np.zeros(len(steps), bool)  # eq. 25
        for estimate, zeta in ((0, self.options.zeta_r), (1, self.options.zeta_a)):
            b |= in_long_run((s == 0) & (y_e == estimate), zeta)[margin - zeta :][: len(steps)]
        valid = joined(state["valid"], np.where(b, np.nan, s[margin:-margin]))
        x_fa = moving_median(valid, self.window)  # eq. 27
        y_e = delayed(state["ye_waiting"], y_e[margin:-margin])
        x_fa[np.isnan(y_e)] = np.nan
        p = trailing_percentile(state["p2"], x_fa, self.options.sleep_hours / 24, FIRST_DAY_CAP)
        y2 = np.where(np.isnan(x_fa), y_e, x_fa > p)  # eq. 28
        return closed_and_opened(state["y2"], y2), p  # eq. 29
