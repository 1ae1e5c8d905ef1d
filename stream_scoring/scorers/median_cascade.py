"""Median filters of growing length, which join states into long blocks."""

from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from stream_scoring.stages import Bools, Floats, Options, Rescorer


class MedianCascadeOptions(Options):
    lengths: tuple[Annotated[int, Field(ge=3, le=241)], ...] = Field(
        (5, 15, 41, 81), min_length=1, max_length=8, description="Odd filter lengths, in minutes"
    )

    @field_validator("lengths", mode="before")
    @classmethod
    def _split(cls, lengths: object) -> object:
        return lengths.split(",") if isinstance(lengths, str) else lengths

    @field_validator("lengths")
    @classmethod
    def _odd(cls, lengths: tuple[int, ...]) -> tuple[int, ...]:
        if any(length % 2 == 0 for length in lengths):
            raise ValueError("a centred filter needs an odd length")
        return lengths


class MedianCascade(Rescorer):
    """Each centred filter takes the majority of the one before, so short errors go first.

    Departures: missing steps do not vote and a tie leaves the state as it was. A provisional
    state is the final that the step would get if the recording ended with it.
    """

    name = "median-cascade"
    source = "The Prague thesis on long-term actigraphy, section 4.3"
    options_model = MedianCascadeOptions

    def __init__(self, options: MedianCascadeOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.reaches = [length // 2 * 60 // step_seconds for length in options.lengths]
        self.history = self.lookahead = sum(self.reaches)

    def final(self, windows: Floats) -> Bools:
        votes = (windows == 1).astype(np.int16) - (windows == 0)
        for reach in self.reaches:
            running = np.cumsum(votes, axis=-1, dtype=np.int16)
            majority = running[..., 2 * reach :].copy()
            majority[..., 1:] -= running[..., : -2 * reach - 1]
            centre = votes[..., reach : votes.shape[-1] - reach]
            votes = np.where(majority * centre < 0, -centre, centre)
        asleep: Bools = votes[..., 0] > 0
        return asleep
