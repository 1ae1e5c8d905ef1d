"""Nonwear: tells a watch on the table from sound sleep."""

from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from stream_scoring.adaptive.person import STATE_DTYPE, learn_person
from stream_scoring.models.blocks import blocks
from stream_scoring.models.files import Model, ModelOptions
from stream_scoring.models.network import Network
from stream_scoring.operators import Bools, Floats, Ints, Records, WearDetector
from stream_scoring.wear import still_spells


class NonWearModel(Model):
    operator: ClassVar[str] = "nonwear"
    version: ClassVar[int] = 1

    off_wrist: Network

    @model_validator(mode="after")
    def _network_fits_the_features(self) -> Self:
        self.off_wrist.require_inputs(still_spells.FEATURE_COUNT, "the network")
        return self


class NonWear(WearDetector):
    """A small network judges each still spell of 45 min or more. A shorter one is always worn.

    It weighs the spell's length and its stray bumps, the activity on each side, how still this
    person's sleep usually is, and whether they usually rest at this point of their day. A final
    is held beyond the hour only if at most three minutes of that hour had any movement.

    A spell that has lasted 200 min and shows no end, with at most one bump in forty, is off-wrist
    whatever the network says: days in a drawer must not become the habit of a very still sleeper.
    So are two still hours on a device that has never moved.
    """

    name = "nonwear"
    source = "Sleepward; fitted to recordings of Angelova et al. 2021 and Borazio et al. 2014"
    options_model = ModelOptions
    history = still_spells.HISTORY
    lookahead = still_spells.LOOKAHEAD
    state_dtype = STATE_DTYPE
    profile_size = still_spells.PROFILE_SIZE

    def __init__(self, options: ModelOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.network = NonWearModel.load(options.model).off_wrist

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        return still_spells.wear_profile(learn_person(state, steps, first_step))

    def final(self, windows: Floats, profile: Floats) -> tuple[Bools, Ints]:
        off_wrist = np.zeros(windows.shape[:-1], bool)
        wait = np.zeros(windows.shape[:-1], np.int64)
        for place, *block in blocks(windows, profile):
            spells = still_spells.find_spells(*block)
            wait.ravel()[place] = spells.wait
            if len(spells.rows):
                # Under a noise floor the network is never sure, so the likelier answer stands.
                noisy = still_spells.has_noise_floor(block[1][spells.rows])
                threshold = np.where(noisy, 0.5, self.network.threshold)
                off = self.network.probability(spells.features) >= threshold
                off_wrist.ravel()[place][spells.rows] = off | spells.certain
        return off_wrist, wait

    def provisional(self, windows: Floats, profile: Floats) -> Bools:
        return self.final(windows, profile)[0]
