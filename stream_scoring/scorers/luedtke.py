"""Lüdtke's features, and his three classifiers that judge one minute at a time (3.2 and 3.3)."""

from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from stream_scoring.models.classifiers import (
    COUNT,
    Classifier,
    Readings,
    channels_of,
    end_with_counts_alone,
    first_answer,
    readings_of,
)
from stream_scoring.models.files import PublishedModel
from stream_scoring.models.linear import Linear
from stream_scoring.operators import Floats, Scorer, Scores, weighted_sum
from stream_scoring.scorers.formula import FittedOptions

SOURCE = (
    'Lüdtke et al. 2017, "Actigraphic Sleep Detection for Real-World Data of Healthy Young Adults '
    "and People with Alzheimer's Disease\""
)
KERNEL = (1, 2, 4, 8, 16, 8, 4, 2, 1)
REACH = len(KERNEL) // 2
SMOOTHED = "_smoothed"
# Whether the minute has any count: what is left of "time above threshold" in a minute's sum.
MOVING = "moving"


def feature(name: str, readings: Readings) -> Floats:
    """`count`, `moving` or a channel in the middle of windows of nine minutes, or low-passed."""
    source = name.removesuffix(SMOOTHED)
    windows = np.sign(readings[COUNT]) if source == MOVING else readings[source]
    if source == name:
        return windows[..., REACH]
    return np.where(np.isnan(windows[..., REACH]), np.nan, weighted_sum(windows, KERNEL) / 46)


class OnFeatures(Classifier):
    features: list[str] = Field(min_length=1, max_length=64)

    @property
    def channels(self) -> set[str]:
        return {name.removesuffix(SMOOTHED) for name in self.features} - {COUNT, MOVING}

    def columns(self, readings: Readings) -> list[Floats]:
        return [feature(name, readings) for name in self.features]


class Boundary(OnFeatures):
    """Standardising and any principal components are folded into the weights."""

    linear: Linear

    @model_validator(mode="after")
    def _weighs_each_feature(self) -> Self:
        if len(self.linear.weights) != len(self.features):
            raise ValueError("there must be one weight for each feature")
        return self


class BoundaryModel(PublishedModel):
    version = 1

    sleep: Annotated[list[Boundary], AfterValidator(end_with_counts_alone)]
    rest: Annotated[list[Boundary], AfterValidator(end_with_counts_alone)]


class LdaModel(BoundaryModel):
    operator = "lda"


class LogisticModel(BoundaryModel):
    operator = "logistic"


class SvmModel(BoundaryModel):
    operator = "svm"


class MinuteClassifier(Scorer):
    """A linear boundary between the features of sleeping and waking minutes.

    Departures: the paper's features are of raw acceleration, and a model fitted to recordings with
    those uses them. Counts offer four: the count, whether it is above 0, and both low-passed. The
    kernel is made up over the minutes that have data, so a provisional state uses its first half.
    """

    source = SOURCE
    options_model = FittedOptions
    history = lookahead = REACH
    model_kind: ClassVar[type[BoundaryModel]]

    def __init__(self, options: FittedOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.model = self.model_kind.load(options.model)
        self.per_person = self.model.per_person
        self.channels = channels_of(*self.model.sleep, *self.model.rest)

    def final(self, windows: Floats, profile: Floats) -> Scores:
        readings = readings_of(windows, self.channels, self.options.scale)
        sleep, rest = (
            first_answer(classifiers, lambda fitted: fitted.linear.score(fitted.columns(readings)))
            for classifiers in (self.model.sleep, self.model.rest)
        )
        return Scores(sleep >= 0, rest >= 0)


class Lda(MinuteClassifier):
    """Linear discriminant analysis."""

    name = "lda"
    model_kind = LdaModel


class Logistic(MinuteClassifier):
    """Logistic regression."""

    name = "logistic"
    model_kind = LogisticModel


class Svm(MinuteClassifier):
    """A support vector machine. The paper names no kernel; this one is linear."""

    name = "svm"
    model_kind = SvmModel
