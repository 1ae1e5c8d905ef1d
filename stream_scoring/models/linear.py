"""Fitted weights for a scorer that is a linear combination of terms."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pydantic import Field

from stream_scoring.models.files import Data, PublishedModel
from stream_scoring.operators import Floats


class Linear(Data):
    """Sleep, or rest, where the intercept and the weighted terms add up to 0 or more."""

    intercept: float
    weights: list[float] = Field(min_length=1, max_length=256)

    def score(self, terms: Sequence[Floats]) -> Floats:
        total = np.full(terms[0].shape, self.intercept)
        for weight, term in zip(self.weights, terms, strict=True):
            total += weight * term
        return total


class LinearModel(PublishedModel):
    version = 1

    sleep: Linear
    rest: Linear

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle finds a class by its name, which the kinds below share.
        return _unpickled, (self.operator, self.model_dump())


@cache
def linear_model(operator: str) -> type[LinearModel]:
    """The kind of model file that belongs to one linear scorer."""
    kind = type("LinearModel", (LinearModel,), {"__module__": __name__})
    kind.operator = operator  # type: ignore[attr-defined]
    return kind


def _unpickled(operator: str, parameters: dict[str, Any]) -> LinearModel:
    return linear_model(operator).model_validate(parameters)
