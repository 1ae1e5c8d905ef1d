"""Tilmanne's choice of features by Fisher's criterion, and the fit of his two classifiers."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field
from scipy.optimize import minimize

from stream_scoring.models.classifiers import COUNT
from stream_scoring.models.linear import Linear
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, Ints, SpecOptions
from stream_scoring.scorers.tilmanne import (
    MEAN_MEMORY_SECONDS,
    MlpModel,
    Perceptron,
    TreeModel,
    Trees,
    sigmoid,
)
from stream_scoring.scorers.tilmanne_features import (
    CHANNELS,
    FOR_NETWORK,
    FOR_TREE,
    LONGEST_WINDOW,
    OPTIMISED,
    TABLE_4,
    Feature,
)
from stream_scoring.signals.trailing import MEAN_STATE, trailing_mean
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published.examples import (
    MOST_ROWS,
    Rows,
    Scaling,
    Steps,
    for_each_track,
    shared_channels,
)
from stream_scoring.training.published.trees import TreeFit, fit_trees

_WINDOWS = (*range(3, 49, 2), *range(49, LONGEST_WINDOW + 1, 8))
_FACTORS = (0.125, 0.25, 0.5, 0.75, 1, 1.5, 2.025, 3, 5)
_ROWS_FOR_SEARCH = 20_000
_MOST_ITERATIONS, _PATIENCE = 400, 40
Fitted = TypeVar("Fitted")


class FeatureChoice(SpecOptions):
    features: Literal["paper", "fisher", "all"] = Field(
        "paper", description="The paper's, as many of the best by Fisher's criterion, or all"
    )
    windows: Literal["paper", "search"] = Field(
        "paper", description="The paper's best windows, or those with the greatest criterion here"
    )


class MlpFit(FeatureChoice):
    hidden: int = Field(5, ge=1, le=50, description="Hidden neurons")
    wake_share: float | None = Field(
        None, ge=0.05, le=0.95, description="Repeat epochs until this share is wake"
    )


class TilmanneTreeFit(FeatureChoice, TreeFit):
    pass


class SelectedFeatures(NamedTuple):
    features: list[Feature]
    ranking: list[tuple[int, float]]
    rows: Rows


def train_mlp(recordings: Sequence[Recording], progress: Progress, options: MlpFit) -> MlpModel:
    def fit(chosen: SelectedFeatures) -> Perceptron:
        hidden, output = fit_perceptron(chosen.rows, options)
        return Perceptron(
            features=chosen.features, ranking=chosen.ranking, hidden=hidden, output=output
        )

    sleep, rest = _fit_tracks(recordings, progress, FOR_NETWORK, options, fit)
    return MlpModel(sleep=sleep, rest=rest)


def train_tree(
    recordings: Sequence[Recording], progress: Progress, options: TilmanneTreeFit
) -> TreeModel:
    def fit(chosen: SelectedFeatures) -> Trees:
        trees = fit_trees(chosen.rows, options)
        return Trees(features=chosen.features, ranking=chosen.ranking, trees=trees)

    sleep, rest = _fit_tracks(recordings, progress, FOR_TREE, options, fit)
    return TreeModel(sleep=sleep, rest=rest)


def _fit_tracks(
    recordings: Sequence[Recording],
    progress: Progress,
    papers_choice: Sequence[int],
    options: FeatureChoice,
    fit: Callable[[SelectedFeatures], Fitted],
) -> tuple[list[Fitted], list[Fitted]]:
    def fit_track(group: list[Recording], label: str) -> list[Fitted]:
        channels = shared_channels(group, sorted({n for names in CHANNELS.values() for n in names}))
        classifiers = []
        for offered in (channels, []):
            progress(f"Fitting Tilmanne's classifier to {label}", 0)
            chosen = _choose(
                [Steps.of(r, label, 30, offered) for r in group], papers_choice, options
            )
            classifiers.append(fit(chosen))
            if not any(feature.number in CHANNELS for feature in chosen.features):
                break
        return classifiers

    return for_each_track(recordings, fit_track)


def fisher_criterion(rows: Rows) -> Floats:
    """D for each feature: the scatter between the classes over that within them."""
    classes = [rows.features[rows.asleep], rows.features[~rows.asleep]]
    centre = rows.features.mean(axis=0)
    between = sum(len(each) * (each.mean(axis=0) - centre) ** 2 for each in classes)
    within = sum(len(each) * each.var(axis=0) for each in classes)
    criterion: Floats = between / np.maximum(within, 1e-12)
    return criterion


def _choose(
    steps: list[Steps], papers_choice: Sequence[int], options: FeatureChoice
) -> SelectedFeatures:
    memory = MEAN_MEMORY_SECONDS // 30
    usual = [trailing_mean(np.zeros(1, MEAN_STATE)[0], s.readings[COUNT], memory) for s in steps]

    def rows_of(features: Sequence[Feature], most: int) -> Rows:
        reach = max(feature.reach for feature in features)

        def columns(number: int, at: Ints) -> list[Floats]:
            windows = steps[number].windows(at, reach, reach)
            so_far = usual[number][np.minimum(at + reach, len(usual[number]) - 1)]
            return [feature.of(windows, so_far) for feature in features]

        return Rows.of(steps, columns, most)

    def best_of(variants: Sequence[Feature]) -> Feature:
        return variants[int(fisher_criterion(rows_of(variants, _ROWS_FOR_SEARCH)).argmax())]

    def searched(feature: Feature) -> Feature:
        if feature.window == 1:
            return feature
        if feature.number == 22:
            feature = best_of([feature.model_copy(update={"factor": f}) for f in _FACTORS])
        return best_of([feature.model_copy(update={"window": window}) for window in _WINDOWS])

    offered = [n for n in TABLE_4 if set(CHANNELS.get(n, ())) <= steps[0].readings.keys()]
    powers = fisher_criterion(rows_of([TABLE_4[n] for n in offered], _ROWS_FOR_SEARCH))
    ranking = sorted(zip(offered, powers.round(4).tolist(), strict=True), key=lambda n: -n[1])
    numbers = {
        "paper": [number for number in papers_choice if number in offered],
        "fisher": sorted(number for number, _ in ranking[: len(papers_choice)]),
        "all": offered,
    }[options.features]
    features = [OPTIMISED[number] for number in numbers]
    if options.windows == "search":
        features = list(map(searched, features))
    return SelectedFeatures(features, ranking, rows_of(features, MOST_ROWS // 2))


def fit_perceptron(rows: Rows, options: MlpFit) -> tuple[list[Linear], Linear]:
    """Minimise eq. 6, and keep the weights that did best on held-out recordings.

    scikit-learn's networks cannot put a squared error on a sigmoid output, as the paper does.
    """
    scaling = Scaling.of(rows.features)
    fit, held = (part.with_wake_share(options.wake_share) for part in rows.splits()[0])
    inputs, held_inputs = (
        np.vstack([np.ones(len(part.asleep)), scaling.applied(part.features).T])
        for part in (fit, held)
    )
    size = options.hidden * len(inputs)

    def forward(weights: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        units = sigmoid(weights[:size].reshape(options.hidden, -1) @ inputs)
        return units, sigmoid(weights[size] + weights[size + 1 :] @ units)

    def squared_error(weights: Floats) -> tuple[float, Floats]:
        units, chance = forward(weights, inputs)
        error = chance - fit.asleep
        at_output = 2 * error * chance * (1 - chance) / len(error)
        at_units = np.outer(weights[size + 1 :], at_output) * units * (1 - units)
        slope = [(at_units @ inputs.T).ravel(), [at_output.sum()], units @ at_output]
        return float(np.mean(error**2)), np.concatenate(slope)

    start = np.random.default_rng(0).normal(0, 0.5, size + 1 + options.hidden)
    tried, held_errors = [start], [np.inf]

    def validate(weights: Floats) -> None:
        tried.append(weights.copy())
        held_errors.append(float(np.mean((forward(weights, held_inputs)[1] - held.asleep) ** 2)))
        if len(tried) - np.argmin(held_errors) > _PATIENCE:
            raise StopIteration

    limit = {"maxiter": _MOST_ITERATIONS}
    minimize(squared_error, start, jac=True, method="L-BFGS-B", callback=validate, options=limit)
    best = tried[int(np.argmin(held_errors))]
    hidden = [scaling.undone(row[0], row[1:]) for row in best[:size].reshape(options.hidden, -1)]
    return hidden, Linear(intercept=best[size], weights=best[size + 1 :].tolist())
