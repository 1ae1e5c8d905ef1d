"""Adaptive: Sleepward's own scorer, which scales itself to each person and device."""

import math

import numpy as np

from stream_scoring.adaptive.features import HISTORY, LOOKAHEAD
from stream_scoring.adaptive.model import AdaptiveModel
from stream_scoring.adaptive.person import (
    COLUMNS,
    FLOORED_STATE,
    PROFILE_SIZE,
    STATE_DTYPE,
    learn_above_floor,
    learn_person,
)
from stream_scoring.adaptive.version1 import AdaptiveModelV1
from stream_scoring.models.blocks import blocks
from stream_scoring.models.files import ModelOptions
from stream_scoring.operators import (
    Floats,
    Ints,
    Records,
    Scorer,
    Scores,
    SpecOptions,
    WearDetector,
)
from stream_scoring.wear.nonwear import NonWear
from stream_scoring.wear.off_wrist import OffWrist

WARM_UP_STEPS = 1440


class Adaptive(Scorer):
    """Rest from a small network, and sleep as rest times the chance of being asleep in bed.

    The device's noise floor is subtracted, and counts are divided by the person's own typical
    active minute of the last three days. The network sees the last four hours, the next one for a
    final, and how quiet the person usually is around this point of their day. It never sees the
    clock. Every epoch of sleep is also rest, and so is any that ends 90 min without movement.
    The scorer is warming up until it has seen 24 worn hours.
    """

    name = "adaptive"
    source = (
        "Sleepward; fitted to recordings of Angelova et al. 2021, Guidolin et al. 2025 "
        "and Borazio et al. 2014"
    )
    options_model = ModelOptions
    history = HISTORY
    lookahead = LOOKAHEAD
    profile_size = PROFILE_SIZE

    def __init__(self, options: ModelOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.model = AdaptiveModel.load(options.model, AdaptiveModelV1)
        self._is_version_1 = isinstance(self.model, AdaptiveModelV1)
        self.state_dtype = STATE_DTYPE if self._is_version_1 else FLOORED_STATE

    def default_wear_detector(self) -> WearDetector:
        if self._is_version_1:
            return NonWear(ModelOptions(), self.step_seconds)
        return OffWrist(SpecOptions(), self.step_seconds, shares_profile=True)

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        learn = learn_person if self._is_version_1 else learn_above_floor
        return learn(state, steps, first_step)

    def final(self, windows: Floats, profile: Floats) -> Scores:
        return self._scores(windows, profile, [LOOKAHEAD])[0]

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        """The model has networks of their own for windows without a future."""
        return self._scores(windows, profile, [0])[0]

    def provisional_and_final(self, windows: Floats, profile: Floats) -> tuple[Scores, Scores]:
        provisional, final = self._scores(windows, profile, [0, LOOKAHEAD])
        return provisional, final

    def _scores(self, windows: Floats, profile: Floats, lookaheads: list[int]) -> list[Scores]:
        shape = windows.shape[:-1]
        probabilities = np.empty((len(lookaheads), 2, math.prod(shape)))
        for place, block, profiles in blocks(windows, profile):
            probabilities[..., place] = self.model.probabilities(block, profiles, lookaheads)
        warming_up = profile[..., COLUMNS.steps_known] < WARM_UP_STEPS
        scores = []
        for lookahead, both in zip(lookaheads, probabilities, strict=True):
            sleep, rest = both.reshape(2, *shape)
            asleep = sleep >= self.model.sleep_in_bed.network_for(lookahead).threshold
            resting = asleep | (rest >= self.model.rest.network_for(lookahead).threshold)
            scores.append(Scores(asleep, resting, sleep, rest, warming_up))
        return scores
