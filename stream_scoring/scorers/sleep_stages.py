"""Stages: experimental sleep stages from movement, heart rate or both (Prague thesis, ch. 5)."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from stream_scoring.epochs import State
from stream_scoring.errors import InputError
from stream_scoring.models.files import ModelOptions
from stream_scoring.operators import Floats, Scorer, Scores, WearDetector
from stream_scoring.staging.features import HISTORY, LOOKAHEAD
from stream_scoring.staging.model import Inputs, StagesModel
from stream_scoring.staging.signals import plausible
from stream_scoring.wear.nonwear import NonWear

_BLOCK_ROWS = 256


class StagesOptions(ModelOptions):
    classes: int = Field(
        3, ge=3, le=5, description="3: wake, rem, nrem; 4: light and deep for nrem; 5: n1, n2, n3"
    )
    inputs: Inputs = Field("movement", description="movement, heart or both")


class SleepStages(Scorer):
    """A stage for each minute, from the three hours before it and, for a final, 20 min after.

    The thesis fits decision trees to 864 features of 30 s epochs in whole nights. This is a
    logistic regression on trailing means and on the time since the last movement, each relative to
    the window. A minute that lacks an input of the model is missing: no input stands in for
    another. Agreement with polysomnography is poor, so it fills only the stage track.
    """

    name = "stages"
    source = (
        "Experimental. After the Prague thesis, chapter 5; fitted to recordings of "
        "Borazio et al. 2014 and Walch et al. 2019"
    )
    options_model: ClassVar[type[StagesOptions]] = StagesOptions
    history = HISTORY
    lookahead = LOOKAHEAD
    has_stages = True
    only_stages = True

    def __init__(self, options: StagesOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        stagers = StagesModel.load(options.model).stagers
        if options.inputs not in stagers:
            raise InputError(
                f"{options.model} was not fitted for inputs={options.inputs}; "
                f"it has inputs={' or '.join(stagers)}"
            )
        self.stager = stagers[options.inputs]
        self.channels = tuple(name for name in self.stager.channels if name != "count")
        self.needs_counts = options.inputs != "heart"

    def default_wear_detector(self) -> WearDetector | None:
        """An empty wrist would pass for deep sleep. It has no pulse, so heart rate needs none."""
        return NonWear(ModelOptions(), self.step_seconds) if self.needs_counts else None

    def summarise_channel(self, channel: str, epochs: Floats) -> Floats:
        return super().summarise_channel(channel, plausible(channel, epochs))

    def final(self, windows: Floats, profile: Floats) -> Scores:
        names = ("count", *self.channels)
        shape = windows.shape[: -2 if self.channels else -1]
        rows = windows.reshape(-1, len(names), windows.shape[-1])
        stage = np.empty(len(rows), np.int64)
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            by_channel = dict(zip(names, rows[block].swapaxes(0, 1), strict=True))
            stage[block] = self.stager.stages(by_channel, self.options.classes)
        asleep = (stage > State.MISSING).reshape(shape)
        return Scores(asleep, asleep, stage=stage.reshape(shape))

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        """The model has regressions of their own for windows without a future."""
        return self.final(windows, profile)
