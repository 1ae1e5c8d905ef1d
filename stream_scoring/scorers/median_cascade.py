"""Median filters of growing length, which join states into long blocks."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field

from stream_scoring.errors import InputError
from stream_scoring.models.files import Model, ModelOptions
from stream_scoring.operators import Bools, Floats, Rescorer

Votes = NDArray[np.int16]  # 1 for sleep, -1 for wake, 0 for neither


def _odd(lengths: tuple[int, ...]) -> tuple[int, ...]:
    if any(length % 2 == 0 for length in lengths):
        raise ValueError("a centred filter needs an odd length")
    return lengths


Lengths = Annotated[
    tuple[Annotated[int, Field(ge=3, le=241)], ...],
    Field(min_length=1, max_length=8),
    BeforeValidator(lambda lengths: lengths.split(",") if isinstance(lengths, str) else lengths),
    AfterValidator(_odd),
]


class MedianCascadeOptions(ModelOptions):
    lengths: Lengths = Field((5, 15, 41, 81), description="Odd filter lengths, in minutes")


class MedianCascadeModel(Model):
    operator = "median-cascade"
    version = 1

    lengths: Lengths


class MedianCascade(Rescorer):
    """Each centred filter takes the majority of the one before, so short errors go first.

    Departures: missing steps do not vote and a tie leaves the state as it was. A provisional
    state is the final that the step would get if the recording ended with it.
    """

    name = "median-cascade"
    source = (
        'Náhlík 2019, "Sleep-Wake and Sleep Stage Detection from Wrist-Worn Actigraphy", master\'s '
        "thesis, Czech Technical University in Prague, section 4.3"
    )
    options_model = MedianCascadeOptions

    def __init__(self, options: MedianCascadeOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        if options.model and "lengths" in options.model_fields_set:
            raise InputError(f"{self.name} takes a model or lengths, not both")
        lengths = (MedianCascadeModel.load(options.model) if options.model else options).lengths
        self.reaches = [length // 2 * 60 // step_seconds for length in lengths]
        self.history = self.lookahead = sum(self.reaches)

    def final(self, windows: Floats) -> Bools:
        votes = (windows == 1).astype(np.int16) - (windows == 0)
        asleep: Bools = cascade(votes, self.reaches)[..., 0] > 0
        return asleep


def cascade(votes: Votes, reaches: Sequence[int]) -> Votes:
    """Each filter takes its reach off both ends. Running sums may wrap; their differences hold."""
    for reach in reaches:
        running = np.cumsum(votes, axis=-1, dtype=np.int16)
        majority = running[..., 2 * reach :].copy()
        majority[..., 1:] -= running[..., : -2 * reach - 1]
        centre = votes[..., reach : votes.shape[-1] - reach]
        votes = np.where(majority * centre < 0, -centre, centre)
    return votes
