"""A track's classifiers, for scorers that can learn from further channels.

A model that reads channels also holds a classifier on counts alone. That one answers wherever a
channel is absent, as when a device sends only counts.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from stream_scoring.models.files import Data
from stream_scoring.operators import Floats

Readings = dict[str, Floats]
COUNT = "count"


class Classifier(Data):
    @property
    @abstractmethod
    def channels(self) -> set[str]:
        """What it reads beside counts."""


AnyClassifier = TypeVar("AnyClassifier", bound=Classifier)


def end_with_counts_alone(classifiers: list[AnyClassifier]) -> list[AnyClassifier]:
    if not classifiers or classifiers[-1].channels:
        raise ValueError("the last classifier must read counts alone")
    return classifiers


def channels_of(*classifiers: Classifier) -> tuple[str, ...]:
    return tuple(sorted(set().union(*(classifier.channels for classifier in classifiers))))


def readings_of(windows: Floats, channels: Sequence[str], scale: float) -> Readings:
    """A scorer's windows by channel, with the counts scaled."""
    parts = np.moveaxis(windows, -2, 0) if channels else [windows]
    readings = dict(zip((COUNT, *channels), parts, strict=True))
    return readings if scale == 1 else readings | {COUNT: readings[COUNT] * scale}


def first_answer(
    classifiers: Sequence[AnyClassifier], score: Callable[[AnyClassifier], Floats]
) -> Floats:
    """For each window, the score of the first classifier that has its data."""
    answer = score(classifiers[0])
    for classifier in classifiers[1:]:
        if (unanswered := np.isnan(answer)).any():
            answer = np.where(unanswered, score(classifier), answer)
    return answer
