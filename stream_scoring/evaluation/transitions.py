"""How far scored onsets and offsets lie from labelled ones (Prague thesis, 3.2.3)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stream_scoring.operators import Bools, Floats, Ints

_NEAR_MINUTES = 30


def distances_minutes(time: Ints, label: Floats, scored: Bools, *, onsets: bool) -> Floats:
    """From each labelled onset, or offset, to the nearest scored one. Positive is scored late.

    A change next to an unknown label is not a transition. With none scored, each is infinite.
    """
    step = 1 if onsets else -1
    labelled = time[1:][np.diff(label) == step]
    found = time[1:][np.diff(scored.astype(np.int8)) == step]
    bounded = np.concatenate([[-np.inf], found, [np.inf]])
    following = np.searchsorted(bounded, labelled)
    early, late = bounded[following - 1] - labelled, bounded[following] - labelled
    nearest: Floats = np.where(-early < late, early, late)
    return nearest / 60


@dataclass(frozen=True)
class Distances:
    """The means leave out the furthest 5%, as the thesis does. The median and share do not."""

    transitions: int
    mean_minutes: float
    mean_absolute_minutes: float
    median_absolute_minutes: float
    share_within_30_minutes: float

    @classmethod
    def of(cls, distances: Floats) -> Self:
        if not len(distances):
            return cls(0, np.nan, np.nan, np.nan, np.nan)
        absolute = np.abs(distances)
        kept = absolute <= np.percentile(absolute, 95, method="inverted_cdf")
        return cls(
            len(distances),
            float(distances[kept].mean()),
            float(absolute[kept].mean()),
            float(np.median(absolute)),
            float((absolute <= _NEAR_MINUTES).mean()),
        )
