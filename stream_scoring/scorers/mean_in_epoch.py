"""Náhlík's "Mean in epoch DT": a tree on 17 means of 2.5 minutes (section 4.3)."""

from typing import Self

from pydantic import Field, model_validator

from stream_scoring.models.files import PublishedModel
from stream_scoring.models.tree import Tree, vote
from stream_scoring.operators import Floats, Scores
from stream_scoring.scorers.formula import FittedOptions
from stream_scoring.scorers.half_minutes import OnHalfMinutes
from stream_scoring.signals.windows import mean, or_else

SPAN, EACH_SIDE = 5, 8  # half minutes in a mean; means on each side of the current one
REACH = EACH_SIDE * SPAN + SPAN // 2


class MeanInEpochModel(PublishedModel):
    operator = "mean-in-epoch"
    version = 1

    sleep: list[Tree] = Field(min_length=1)
    rest: list[Tree] = Field(min_length=1)

    @model_validator(mode="after")
    def _reads_the_means(self) -> Self:
        if max(tree.inputs for tree in (*self.sleep, *self.rest)) > 2 * EACH_SIDE + 1:
            raise ValueError("a tree reads more than 17 means")
        return self


class MeanInEpoch(OnHalfMinutes):
    """The 42.5 minutes centred on each epoch of 30 s are cut into 17 parts.

    Departures: a part without data, as those still to come are for a provisional state, repeats
    the next part towards the centre. See `OnHalfMinutes` for epochs over 30 s.
    """

    name = "mean-in-epoch"
    source = (
        'Náhlík 2019, "Sleep-Wake and Sleep Stage Detection from Wrist-Worn Actigraphy", master\'s '
        "thesis, Czech Technical University in Prague, section 4.3"
    )
    options_model = FittedOptions

    def __init__(self, options: FittedOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.model = MeanInEpochModel.load(options.model)
        self.per_person = self.model.per_person
        self.reach(before=REACH, after=REACH)

    def final(self, windows: Floats, profile: Floats) -> Scores:
        columns = means(self.half_minutes(windows * self.options.scale))
        return Scores(vote(self.model.sleep, columns) >= 0, vote(self.model.rest, columns) >= 0)


def means(half_minutes: Floats) -> list[Floats]:
    """The 17 means of each window, oldest first."""
    parts = [mean(half_minutes[..., at : at + SPAN]) for at in range(0, 2 * REACH + 1, SPAN)]
    for distance in range(1, EACH_SIDE + 1):
        for side in (-1, 1):
            place = EACH_SIDE + side * distance
            parts[place] = or_else(parts[place], parts[place - side])
    return parts
