"""Refits a linear scorer's weights (Tilmanne, "Parameter optimization")."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.optimize import minimize
from scipy.special import expit

from stream_scoring.models.classifiers import COUNT
from stream_scoring.models.linear import Linear, LinearModel, linear_model
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, Ints, SpecOptions
from stream_scoring.scorers.formula import LinearFormula
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published.examples import Rows, Scaling, Steps, for_each_track

# A count of errors has no slope. It is approached through ever steeper sigmoids.
_STEEPNESS = (2, 4, 8, 16, 32, 64)


class LinearFit(SpecOptions):
    objective: Literal["sse", "accuracy", "sesp"] = Field(
        "sse", description="Least squares, accuracy, or sensitivity plus specificity"
    )
    wake_share: float | None = Field(
        None, ge=0.05, le=0.95, description="Repeat epochs until this share is wake"
    )


def train_linear(
    kind: type[LinearFormula],
    recordings: Sequence[Recording],
    progress: Progress,
    options: LinearFit,
) -> LinearModel:
    def fit(group: list[Recording], label: str) -> Linear:
        progress(f"Fitting {kind.name} to {label}", 0)
        scorers = [kind.unfitted(each.epochs[0].seconds) for each in group]
        steps = [
            Steps.of(each, label, scorer.step_seconds, summarise=scorer.summarise)
            for each, scorer in zip(group, scorers, strict=True)
        ]

        def terms(number: int, at: Ints) -> list[Floats]:
            scorer = scorers[number]
            return scorer.terms(steps[number].windows(at, scorer.history, scorer.lookahead)[COUNT])

        rows = Rows.of(steps, terms).with_wake_share(options.wake_share)
        return fit_weights(rows, options.objective)

    sleep, rest = for_each_track(recordings, fit)
    return linear_model(kind.name)(sleep=sleep, rest=rest)


def fit_weights(rows: Rows, objective: str) -> Linear:
    """Least squares is eq. 6 on the sigmoid of eq. 8. The other two objectives start from it."""
    scaling = Scaling.of(rows.features)
    inputs = np.column_stack([np.ones(len(rows.asleep)), scaling.applied(rows.features)])
    target = rows.asleep.astype(np.float64)
    worth = np.full(len(target), 1 / len(target))
    if objective == "sesp":
        worth = np.where(rows.asleep, 0.5 / target.sum(), 0.5 / (1 - target).sum())

    def squared_error(weights: Floats) -> tuple[float, Floats]:
        chance = expit(inputs @ weights)
        error = chance - target
        return worth @ error**2, (2 * worth * error * chance * (1 - chance)) @ inputs

    def soft_error(weights: Floats, steepness: float) -> tuple[float, Floats]:
        length = np.linalg.norm(weights)
        chance = expit(inputs @ (weights * steepness / length))
        slope = (worth * (1 - 2 * target) * chance * (1 - chance)) @ inputs * steepness / length
        return worth @ np.abs(chance - target), slope - weights * (slope @ weights) / length**2

    best = minimize(squared_error, np.zeros(inputs.shape[1]), jac=True, method="L-BFGS-B").x
    if objective != "sse" and best.any():
        tried, start = [best], np.linalg.norm(best)
        for steepness in _STEEPNESS:
            unit = tried[-1] / np.linalg.norm(tried[-1])
            tried.append(minimize(soft_error, unit, (start * steepness,), "L-BFGS-B", True).x)
        best = min(tried, key=lambda weights: worth @ ((inputs @ weights >= 0) != rows.asleep))
    return scaling.undone(best[0], best[1:])
