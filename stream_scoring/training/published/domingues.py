"""Fits Domingues's two clouds of AR coefficients, and chooses the order by AIC (II.B)."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_scoring.errors import InputError
from stream_scoring.models.classifiers import COUNT
from stream_scoring.models.gaussian import Gaussian
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, SpecOptions
from stream_scoring.scorers.domingues import MAX_ORDER, DominguesModel, autoregression
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published.examples import Steps, by_label

_WINDOWS_FOR_AIC = 1000


class DominguesFit(SpecOptions):
    order: Annotated[int, Field(ge=1, le=MAX_ORDER)] | Literal["aic"] = Field(
        4, description="p, from 1 to 20, or aic to choose it by Akaike's criterion"
    )
    window: int = Field(100, ge=60, le=1000, description="N, in minutes")
    step: int = Field(30, ge=1, le=60, description="M, the minutes from one window to the next")


def train_domingues(
    recordings: Sequence[Recording], progress: Progress, options: DominguesFit
) -> DominguesModel:
    """From windows that lie wholly in one state. `rest` labels are used if there are any."""
    progress("Fitting domingues", 0)
    label, group = list(by_label(recordings).items())[-1]
    steps = [Steps.of(each, label, 60) for each in group]
    asleep, awake = (_pure_windows(steps, state, options) for state in (1, 0))
    for state, windows in ((1, asleep), (0, awake)):
        if len(windows) <= MAX_ORDER:
            raise InputError(
                f"training needs {MAX_ORDER + 1} windows of {options.window} minutes with some "
                f"movement and `{label}` {state} throughout; found {len(windows)}"
            )
    order = options.order
    if order == "aic":
        order = order_by_aic(np.concatenate([asleep, awake]))
    clouds = [Gaussian.fitted(autoregression(each, order)[0]) for each in (asleep, awake)]
    return DominguesModel(asleep=clouds[0], awake=clouds[1])


def order_by_aic(windows: Floats) -> int:
    """Eq. 2, averaged over windows. Every order predicts the same minutes, so that they compare."""
    windows = windows[:: len(windows) // _WINDOWS_FOR_AIC + 1]
    windows = windows[windows[:, MAX_ORDER:].any(axis=-1)]

    def criterion(order: int) -> float:
        _, variance, equations = autoregression(windows[:, MAX_ORDER - order :], order)
        return float(np.mean(equations * np.log(np.maximum(variance, 1e-12)))) + 2 * order

    return min(range(1, MAX_ORDER + 1), key=criterion)


def _pure_windows(recordings: Sequence[Steps], state: int, options: DominguesFit) -> Floats:
    found = [
        steps.readings[COUNT][start : start + options.window]
        for steps in recordings
        for start in range(0, len(steps.labels) - options.window + 1, options.step)
        if (steps.labels[start : start + options.window] == state).all()
    ]
    windows = np.array(found).reshape(-1, options.window)
    moving: Floats = windows[windows.any(axis=-1)]
    return moving
