"""A small neural network in whole numbers, whose answer for a row never depends on the batch.

They stay far below 2**53, so a matrix product of doubles is exact in any order. Below 2**24, as
they mostly are, so is a faster one in single precision.
"""

import math
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, StrictInt, model_validator

from stream_scoring.models.files import Data
from stream_scoring.operators import Floats

# The whole number that stands for 1.0 in inputs, activations and logits; and in weights.
UNIT = 64
WEIGHT_UNIT = 512

_MAX_ACTIVATION = 2**20
_MAX_LOGIT = 8 * UNIT
_SIGMOID = np.array(
    [round(1 / (1 + math.exp(-logit / UNIT)), 6) for logit in range(-_MAX_LOGIT, _MAX_LOGIT + 1)]
)

Weight = Annotated[StrictInt, Field(ge=-(2**20), le=2**20)]


class Layer(Data):
    """`weights` has a row for each unit. A bias is a weight on an input of 1.0."""

    weights: list[list[Weight]] = Field(min_length=1, max_length=1024)
    biases: list[Weight]


class Network(Data):
    """ReLU layers, then one logit. With a single layer it is a logistic regression."""

    layers: list[Layer] = Field(min_length=1, max_length=8)
    threshold: float = Field(0.5, gt=0, lt=1, description="Positive from this probability up")

    @model_validator(mode="after")
    def _layers_fit_together(self) -> Self:
        width = self.inputs
        for layer in self.layers:
            if {len(row) for row in layer.weights} != {width}:
                raise ValueError(f"a layer must have {width} weights for each unit")
            width = len(layer.weights)
            if len(layer.biases) != width:
                raise ValueError(f"a layer of {width} units must have {width} biases")
        if width != 1:
            raise ValueError("the last layer must have one unit")
        return self

    @property
    def inputs(self) -> int:
        return len(self.layers[0].weights[0])

    def require_inputs(self, inputs: int, name: str) -> None:
        if self.inputs != inputs:
            raise ValueError(f"{name} must have {inputs} inputs, not {self.inputs}")

    @cached_property
    def _matrices(self) -> list["_Matrix"]:
        return [_Matrix(layer) for layer in self.layers]

    def logit(self, features: NDArray[np.floating]) -> Floats:
        """The log odds, in `UNIT`s, of each row of whole-number `features`."""
        values = features.T
        largest = max(values.max(initial=0), -values.min(initial=0))
        *hidden, last = self._matrices
        for matrix in hidden:
            values = matrix.times(values, largest)
            np.rint(values.clip(0, _MAX_ACTIVATION, out=values), out=values)
            largest = values.max(initial=0)
        logits: Floats = np.rint(last.times(values, largest)[0], dtype=np.float64)
        return logits.clip(-_MAX_LOGIT, _MAX_LOGIT)

    def probability(self, features: NDArray[np.floating]) -> Floats:
        return sigmoid(self.logit(features))


class _Matrix:
    def __init__(self, layer: Layer) -> None:
        weights, biases = np.array(layer.weights), np.array(layer.biases)[:, None] * UNIT
        gain = max(1, np.abs(weights).sum(axis=1).max())
        self._single_below = float((2**24 - np.abs(biases).max()) / gain)
        # Dividing by a power of two keeps every product and sum exact.
        self._double = [weights / WEIGHT_UNIT, biases / WEIGHT_UNIT]
        self._single = [part.astype(np.float32) for part in self._double]

    def times(self, values: NDArray[np.floating], largest: float) -> NDArray[np.floating]:
        """The layer's sums for `values` (inputs, rows), of which none is beyond `largest`."""
        weights, biases = self._single if float(largest) < self._single_below else self._double
        sums: NDArray[np.floating] = weights @ values
        sums += biases
        return sums


def sigmoid(logits: Floats) -> Floats:
    return _SIGMOID[logits.astype(np.intp) + _MAX_LOGIT]
