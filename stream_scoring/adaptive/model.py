"""The adaptive scorer's fitted parameters, and how they turn windows into probabilities."""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from stream_scoring.adaptive.features import HISTORY, LOOKAHEAD, Features, rest_features
from stream_scoring.adaptive.first_day import share_of_zeros, youth
from stream_scoring.adaptive.floor import above
from stream_scoring.adaptive.person import COLUMNS, PROFILE_SIZE
from stream_scoring.adaptive.sleep_features import sleep_features
from stream_scoring.models.files import Data, Model
from stream_scoring.models.network import Network
from stream_scoring.operators import Floats

# Boost of the chance of rest on a first night: provisional, final. More would call quiet days rest.
_YOUNG_BENEFIT_OF_DOUBT = (3, 16)
# Shares of zero minutes so far: a waking day has under the first, and a night over the second.
_DAY_AND_NIGHT_ZEROS = (0.2, 0.35)
_FOUND_REST = (0.4, 0.6)
# Nobody who is up goes this long without a count above this share of their scale.
_STILL_STEPS, _STILL_SHARE = 90, 1 / 32


class TrackModel(Data):
    """One network for windows that end at the scored step, and one for those that look ahead."""

    provisional: Network
    final: Network

    def network_for(self, windows: Floats) -> Network:
        return self.final if windows.shape[-1] > HISTORY + 1 else self.provisional


class AdaptiveModel(Model):
    operator: ClassVar[str] = "adaptive"
    version: ClassVar[int] = 2

    rest: TrackModel
    sleep_in_bed: TrackModel
    usual_scale: float = Field(gt=0, le=1e12, description="Of the recordings with sleep labels")

    @model_validator(mode="after")
    def _networks_fit_the_features(self) -> Self:
        profile = np.ones((1, PROFILE_SIZE))
        for lookahead in (0, LOOKAHEAD):
            windows = np.zeros((1, HISTORY + 1 + lookahead))
            inputs = rest_features(windows, profile).shape[1]
            self.rest.network_for(windows).require_inputs(inputs, "a rest network")
            inputs = self._sleep_features(windows, profile).shape[1]
            self.sleep_in_bed.network_for(windows).require_inputs(inputs, "a sleep network")
        return self

    def probabilities(self, windows: Floats, profile: Floats) -> tuple[Floats, Floats]:
        """Of sleep and of rest, for windows (rows, steps). Sleep is never the likelier."""
        windows = above(windows, profile[:, COLUMNS.floor, None])
        recent = windows[:, HISTORY + 1 - _STILL_STEPS : HISTORY + 1]
        still = np.fmax.reduce(recent, axis=1) <= _STILL_SHARE * profile[:, COLUMNS.scale]
        still &= np.isnan(recent).sum(axis=1) <= _STILL_STEPS // 2
        return self._with_sleep(np.maximum(self._rest(windows, profile), still), windows, profile)

    def _rest(self, windows: Floats, profile: Floats) -> Floats:
        return self.rest.network_for(windows).probability(rest_features(windows, profile))

    def _sleep_features(self, windows: Floats, profile: Floats) -> Features:
        return sleep_features(windows, profile, self.usual_scale)

    def _with_sleep(self, rest: Floats, windows: Floats, profile: Floats) -> tuple[Floats, Floats]:
        # Until a day has been seen, a restless night looks much like a quiet day.
        benefit = _YOUNG_BENEFIT_OF_DOUBT[windows.shape[-1] > HISTORY + 1]
        nightly = np.interp(share_of_zeros(profile), _DAY_AND_NIGHT_ZEROS, (0, 1))
        in_bed = np.minimum(rest * (1 + benefit * youth(profile) * nightly), 1)
        # The rest labels omit most naps, so a rest that is found at all is not doubted again.
        in_bed = np.maximum(in_bed, np.interp(rest, _FOUND_REST, (0, 1)))
        features = self._sleep_features(windows, profile)
        sleep = in_bed * self.sleep_in_bed.network_for(windows).probability(features)
        return sleep, np.maximum(rest, sleep)
