"""Tilmanne's multilayer perceptron and decision tree."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from stream_scoring.models.classifiers import (
    COUNT,
    Classifier,
    channels_of,
    end_with_counts_alone,
    first_answer,
    readings_of,
)
from stream_scoring.models.files import PublishedModel
from stream_scoring.models.linear import Linear
from stream_scoring.models.tree import Tree, vote
from stream_scoring.operators import Floats, Scores
from stream_scoring.scorers.formula import FittedOptions
from stream_scoring.scorers.half_minutes import OnHalfMinutes
from stream_scoring.scorers.recursive import Recursive
from stream_scoring.scorers.tilmanne_features import CHANNELS, Feature
from stream_scoring.signals.trailing import MEAN_STATE, trailing_mean
from stream_scoring.signals.windows import mean, or_else

MEAN_MEMORY_SECONDS = 4 * 86_400


class FeatureClassifier(Classifier):
    features: list[Feature] = Field(min_length=1, max_length=25)
    # For the reader: each candidate's number and Fisher's criterion D, best first.
    ranking: list[tuple[int, float]] = Field(default_factory=list)

    @property
    def channels(self) -> set[str]:
        return {name for feature in self.features for name in CHANNELS.get(feature.number, ())}

    @abstractmethod
    def score(self, columns: Sequence[Floats]) -> Floats:
        """Sleep from 0 up."""


class Perceptron(FeatureClassifier):
    """One hidden layer of sigmoid neurons (eq. 11). Standardising is folded into its weights."""

    hidden: list[Linear] = Field(min_length=1)
    output: Linear

    @model_validator(mode="after")
    def _layers_fit_together(self) -> Self:
        widths = {len(neuron.weights) for neuron in self.hidden}
        if widths != {len(self.features)} or len(self.output.weights) != len(self.hidden):
            raise ValueError("each neuron needs one weight for each input")
        return self

    def score(self, columns: Sequence[Floats]) -> Floats:
        return self.output.score([sigmoid(neuron.score(columns)) for neuron in self.hidden])


class Trees(FeatureClassifier):
    """One tree, or a bag that decides by majority."""

    trees: list[Tree] = Field(min_length=1)

    @model_validator(mode="after")
    def _reads_its_features(self) -> Self:
        if max(tree.inputs for tree in self.trees) > len(self.features):
            raise ValueError("a tree reads a feature that is not listed")
        return self

    def score(self, columns: Sequence[Floats]) -> Floats:
        return vote(self.trees, columns)


class MlpModel(PublishedModel):
    operator = "tilmanne-mlp"
    version = 1

    sleep: Annotated[list[Perceptron], AfterValidator(end_with_counts_alone)]
    rest: Annotated[list[Perceptron], AfterValidator(end_with_counts_alone)]


class TreeModel(PublishedModel):
    operator = "tilmanne-tree"
    version = 1

    sleep: Annotated[list[Trees], AfterValidator(end_with_counts_alone)]
    rest: Annotated[list[Trees], AfterValidator(end_with_counts_alone)]


def sigmoid(values: Floats) -> Floats:
    squashed: Floats = (1 + np.tanh(values / 2)) / 2
    return squashed


class Tilmanne(Recursive, OnHalfMinutes):
    """A classifier on features of a centred window; the model file lists them.

    Departures: the "mean activity of the file" is a trailing mean of the last two to four days
    (see `trailing_mean`), up to the end of the window. Features use the epochs that have data,
    sums and numbers of epochs are made up to the whole window, and a missing neighbour is taken to
    be like the scored epoch. See `OnHalfMinutes` for epochs over 30 s.
    """

    source = (
        'Tilmanne et al. 2009, "Algorithms for sleep-wake identification using actigraphy: a '
        'comparative study and new results"'
    )
    options_model = FittedOptions
    profile_size = 1
    model_kind: ClassVar[type[MlpModel | TreeModel]]

    def __init__(self, options: FittedOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        model = self.model_kind.load(options.model)
        self.per_person = model.per_person
        self.tracks: tuple[Sequence[FeatureClassifier], ...] = (model.sleep, model.rest)
        classifiers = [classifier for track in self.tracks for classifier in track]
        self.channels = channels_of(*classifiers)
        reach = max(feature.reach for classifier in classifiers for feature in classifier.features)
        self.reach(before=reach, after=reach)
        self.keep({}, mean=MEAN_STATE)

    def follow(self, state: np.void, steps: Floats, first_step: int) -> list[Floats]:
        per_epoch = np.atleast_2d(steps)[0] * (self.options.scale * 30 / self.step_seconds)
        return [trailing_mean(state["mean"], per_epoch, MEAN_MEMORY_SECONDS // self.step_seconds)]

    def final(self, windows: Floats, profile: Floats) -> Scores:
        readings = readings_of(self.half_minutes(windows), self.channels, self.options.scale)
        usual = profile[..., 0]
        if np.isnan(usual).any():  # a recording's first step
            usual = or_else(usual, mean(readings[COUNT]))
        column = cache(lambda feature: feature.of(readings, usual))
        sleep, rest = (
            first_answer(
                classifiers, lambda fitted: fitted.score(list(map(column, fitted.features)))
            )
            for classifiers in self.tracks
        )
        return Scores(sleep >= 0, rest >= 0)


class TilmanneMlp(Tilmanne):
    """As shipped: features 2, 8, 20, 22 and 25 with the paper's windows, and five neurons."""

    name = "tilmanne-mlp"
    model_kind = MlpModel


class TilmanneTree(Tilmanne):
    """As shipped: a pruned tree on the paper's nine features, less number 7, which counts lack."""

    name = "tilmanne-tree"
    model_kind = TreeModel
