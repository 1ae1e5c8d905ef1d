"""Domingues: a Bayes factor on the coefficients of an autoregressive model."""

from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from stream_scoring.models.files import Model, ModelOptions
from stream_scoring.models.gaussian import Gaussian
from stream_scoring.operators import Bools, Floats, Ints, Records, Scorer, Scores

MAX_ORDER = 20
# Relative to the window's power. It settles the coefficients that a nearly still one leaves open.
_RIDGE = 1e-9


class DominguesModel(Model):
    """The distribution of the coefficients in each class (eq. 3 and 4, which swap the labels)."""

    operator = "domingues"
    version = 1

    asleep: Gaussian
    awake: Gaussian

    @model_validator(mode="after")
    def _orders_agree(self) -> Self:
        if not len(self.asleep.mean) == len(self.awake.mean) <= MAX_ORDER:
            raise ValueError(f"both classes need the same order, of at most {MAX_ORDER}")
        return self


class DominguesOptions(ModelOptions):
    window: int = Field(100, ge=60, le=500, description="N, in minutes")
    step: int = Field(30, ge=1, le=60, description="M, the minutes from one window to the next")


class Domingues(Scorer):
    """Sleep if g_s - g_w >= 0 (eq. 6 to 8), with equal priors. The scale of counts plays no part.

    Each half hour of the clock takes the state of the 100 minutes centred on it.

    Departures: eq. 5 as printed is singular, so eq. 1 is solved by least squares over the window,
    leaving out equations with a gap. A window of zeros has no model, and is sleep; any other with
    fewer than two equations for each coefficient is wake. A provisional state uses as much of
    its window as has arrived. It gives one answer, whichever track it fills.
    """

    name = "domingues"
    source = (
        'Domingues et al. 2010, "Automatic Annotation of Actigraphy Data for Sleep Disorders '
        'Diagnosis Purposes"'
    )
    options_model = DominguesOptions
    profile_size = 1

    def __init__(self, options: DominguesOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.model = DominguesModel.load(options.model)
        before = (options.window - options.step) // 2
        self.history, self.lookahead = before + options.step - 1, options.window - before - 1

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        """The profile is the step's number, which places it in its half hour."""
        numbers = first_step[:, None] + np.arange(steps.shape[-1] + 1)
        return numbers[..., None].astype(np.float64)

    def final(self, windows: Floats, profile: Floats) -> Scores:
        step = self.options.step
        start = step - 1 - (profile[..., 0].astype(np.int64) - self.lookahead) % step
        chosen = sliding_window_view(windows, self.options.window, axis=-1)
        rows = chosen[(*np.indices(start.shape), start)].reshape(-1, self.options.window)
        # Neighbours mostly share their window, so each is judged once.
        bits = rows.view(np.int64)
        differs = np.concatenate([[True], (bits[1:] != bits[:-1]).any(axis=-1)])
        asleep = self._asleep(rows[differs])[np.cumsum(differs) - 1].reshape(start.shape)
        return Scores(asleep, asleep)

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        return super().provisional(windows, profile + self.lookahead)

    def _asleep(self, windows: Floats) -> Bools:
        order = len(self.model.asleep.mean)
        coefficients, _, equations = autoregression(windows, order)
        columns = list(coefficients.T)
        factor = self.model.asleep.log_density(columns) - self.model.awake.log_density(columns)
        asleep: Bools = ~(windows > 0).any(axis=-1) | ((equations >= 2 * order) & (factor >= 0))
        return asleep


def autoregression(windows: Floats, order: int) -> tuple[Floats, Floats, Ints]:
    """Eq. 1 for each row: a_1 to a_p, the variance of the residue, and the number of equations."""
    lagged = sliding_window_view(windows, order + 1, axis=-1)[..., ::-1]
    gaps = np.cumsum(np.pad(np.isnan(windows), ((0, 0), (1, 0))), axis=-1)
    whole = gaps[:, order + 1 :] == gaps[:, : -order - 1]
    # One matrix of one shape for each row, so that a product cannot depend on the batch.
    terms = np.zeros(lagged.shape)
    np.copyto(terms, lagged, where=whole[..., None])
    products = terms.swapaxes(-1, -2) @ terms
    power, towards, between = products[:, 0, 0], products[:, 1:, :1], products[:, 1:, 1:]
    ridge = _RIDGE * np.where(between.any(axis=(1, 2)), between.max(axis=(1, 2)), 1)
    coefficients = np.linalg.solve(between + ridge[:, None, None] * np.eye(order), towards)
    equations = whole.sum(axis=-1)
    residue = power - (coefficients * towards).sum(axis=(1, 2))
    return coefficients[..., 0].astype(np.float64), residue / np.maximum(equations, 1), equations
