"""A multivariate normal distribution, as a part of a model file."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from stream_scoring.models.files import Data
from stream_scoring.models.linear import Linear
from stream_scoring.operators import Floats

# Keeps the covariance invertible when a feature never varies within a class.
LEAST_VARIANCE = 1e-6


class Gaussian(Data):
    mean: list[float] = Field(min_length=1, max_length=64)
    covariance: list[list[float]]

    @classmethod
    def fitted(cls, rows: Floats) -> Self:
        """By maximum likelihood."""
        covariance = np.cov(rows.T, bias=True) + LEAST_VARIANCE * np.eye(rows.shape[1])
        return cls(mean=rows.mean(axis=0).tolist(), covariance=covariance.tolist())

    @model_validator(mode="after")
    def _has_a_density(self) -> Self:
        size = len(self.mean)
        if [len(row) for row in self.covariance] != [size] * size:
            raise ValueError(f"the covariance must be {size} by {size}")
        np.linalg.cholesky(self.covariance)  # a ValueError unless it is positive definite
        return self

    @cached_property
    def _whitening(self) -> list[Linear]:
        rows = np.linalg.inv(np.linalg.cholesky(self.covariance))
        return [Linear(intercept=-row @ self.mean, weights=row.tolist()) for row in rows]

    def log_density(self, columns: Sequence[Floats]) -> Floats:
        """Less the constant that all Gaussians of this dimension share."""
        density = np.zeros(columns[0].shape)
        for place, axis in enumerate(self._whitening):
            density += math.log(axis.weights[place]) - axis.score(columns) ** 2 / 2
        return density
