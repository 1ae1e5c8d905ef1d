"""Fits a `Network` with scikit-learn, and rounds it to whole numbers."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

from stream_scoring.errors import InputError
from stream_scoring.models.network import UNIT, WEIGHT_UNIT, Layer, Network
from stream_scoring.operators import Floats

# Told what is being done, and the share of that which is finished.
Progress = Callable[[str, float], None]

_BATCH = 512
_LEARNING_RATES = (3e-3, 3e-3, 1e-3, 1e-3, 3e-4, 1e-4)
_LEAST_BATCHES_PER_RATE = 400


class Examples(NamedTuple):
    features: NDArray[np.float32]
    labels: Floats
    weights: Floats

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def require_minutes(labels: Iterable[Floats], least: int, meanings: tuple[str, str]) -> None:
    """Refuse labels with fewer than `least` minutes of 0 or of 1."""
    known = np.concatenate([np.empty(0), *labels])
    for value, meaning in enumerate(meanings):
        if (found := int((known == value).sum())) < least:
            raise InputError(f"training needs {least} minutes labelled {meaning}; found {found}")


def fit_network(
    examples: Examples, hidden: Sequence[int], penalty: float, report: Callable[[float], None]
) -> Network:
    """Adam with a falling learning rate. `penalty` is scikit-learn's L2 `alpha`."""
    features = examples.features / np.float32(UNIT)
    weights = (examples.weights / examples.weights.mean()).astype(np.float32)
    classifier = MLPClassifier(
        hidden,
        alpha=penalty,
        batch_size=min(_BATCH, len(features)),
        max_iter=1 + _LEAST_BATCHES_PER_RATE * _BATCH // max(len(features), 20 * _BATCH),
        warm_start=True,
        random_state=np.random.RandomState(0),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the passes are counted on purpose
        for done, rate in enumerate(_LEARNING_RATES):
            report(done / len(_LEARNING_RATES))
            classifier.set_params(learning_rate_init=rate)
            classifier.fit(features, examples.labels, sample_weight=weights)
    report(1)
    return Network(layers=list(map(_layer, classifier.coefs_, classifier.intercepts_)))


def fit_logistic(examples: Examples, inverse_penalty: float) -> Network:
    classifier = LogisticRegression(C=inverse_penalty, max_iter=1000)
    classifier.fit(examples.features / UNIT, examples.labels, sample_weight=examples.weights)
    return Network(layers=[_layer(classifier.coef_.T, classifier.intercept_)])


def _layer(weights: Floats, biases: Floats) -> Layer:
    return Layer(
        weights=np.rint(weights.T * WEIGHT_UNIT).astype(int).tolist(),
        biases=np.rint(biases * WEIGHT_UNIT).astype(int).tolist(),
    )
