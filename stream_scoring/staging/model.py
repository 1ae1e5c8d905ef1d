"""The staging model: for each kind of input, a logistic regression of each stage on the rest."""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from stream_scoring.epochs import State
from stream_scoring.models.files import Data, Model
from stream_scoring.models.network import Network
from stream_scoring.operators import Floats, Ints
from stream_scoring.staging.classes import CLASS_OF_STAGE, OPERATORS, classes_of
from stream_scoring.staging.features import HISTORY, LOOKAHEAD, staging_features
from stream_scoring.staging.signals import SIGNALS

Inputs = Literal["movement", "heart", "both"]
_FOR_EACH_STAGE = Field(min_length=len(OPERATORS), max_length=len(OPERATORS))


class Stager(Data):
    """Each list follows `OPERATORS`. `shares` are those of the labels that it was fitted to."""

    signals: list[str] = Field(min_length=1, max_length=len(SIGNALS))
    shares: Annotated[list[Annotated[float, Field(gt=0, lt=1)]], _FOR_EACH_STAGE]
    provisional: Annotated[list[Network], _FOR_EACH_STAGE]
    final: Annotated[list[Network], _FOR_EACH_STAGE]

    @field_validator("signals")
    @classmethod
    def _signals_are_known(cls, names: list[str]) -> list[str]:
        if not set(names) <= set(SIGNALS):
            raise ValueError(f"a signal must be one of {', '.join(SIGNALS)}")
        return names

    @model_validator(mode="after")
    def _networks_fit_the_features(self) -> Self:
        for networks, ahead in ((self.provisional, 0), (self.final, LOOKAHEAD)):
            blank = dict.fromkeys(("count", *self.channels), np.zeros((1, HISTORY + 1 + ahead)))
            features, _ = staging_features([SIGNALS[name] for name in self.signals], blank)
            for network in networks:
                network.require_inputs(features.shape[1], "a stage's network")
        return self

    @property
    def channels(self) -> tuple[str, ...]:
        """All that it reads of an epoch, `count` included."""
        return tuple(dict.fromkeys(c for name in self.signals for c in SIGNALS[name].channels))

    def stages(self, windows: Mapping[str, Floats], classes: int) -> Ints:
        """The class of step `HISTORY` of each window, or `State.MISSING` without its inputs.

        A class's chance is the sum of its stages'. It is divided by the root of the class's share,
        which is halfway between nearly always saying the commonest class and ignoring the shares.
        """
        features, usable = staging_features([SIGNALS[name] for name in self.signals], windows)
        networks = self.final if windows["count"].shape[1] > HISTORY + 1 else self.provisional
        names = classes_of(classes)
        chances, shares = np.zeros((len(names), len(features))), [0.0] * len(names)
        for name, network, share in zip(
            CLASS_OF_STAGE[classes], networks, self.shares, strict=True
        ):
            chances[names.index(name)] += network.probability(features)
            shares[names.index(name)] += share
        best = (chances / [[math.sqrt(share)] for share in shares]).argmax(axis=0)
        return np.where(usable, np.array(names, np.int64)[best], State.MISSING)


class StagesModel(Model):
    operator: ClassVar[str] = "stages"
    version: ClassVar[int] = 1

    stagers: dict[Inputs, Stager] = Field(min_length=1)
