"""The adaptive scorer's fitted parameters, and how they turn windows into probabilities."""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from stream_scoring.adaptive.features import HISTORY, LOOKAHEAD, Features, rest_features_for
from stream_scoring.adaptive.first_day import share_of_zeros, youth
from stream_scoring.adaptive.floor import above
from stream_scoring.adaptive.person import COLUMNS, PROFILE_SIZE
from stream_scoring.adaptive.sleep_features import sleep_features_for
from stream_scoring.models.files import Data, Model
from stream_scoring.models.network import Network
from stream_scoring.operators import Bools, Floats

# Shares of zero minutes so far: a waking day has under the first, and a night over the second.
_DAY_AND_NIGHT_ZEROS = (0.2, 0.35)
_FOUND_REST = (0.4, 0.6)
# Nobody who is up goes this long without a count above this share of their scale.
_STILL_STEPS, _STILL_SHARE = 90, 1 / 32


class TrackModel(Data):
    """One network for windows that end at the scored step, and one for those that look ahead."""

    provisional: Network
    final: Network

    def network_for(self, lookahead: int) -> Network:
        return self.final if lookahead else self.provisional


class AdaptiveModel(Model):
    operator: ClassVar[str] = "adaptive"
    version: ClassVar[int] = 2
    # Of the chance of rest: provisional, final. More would call a quiet first day rest.
    first_night_boost: ClassVar[tuple[int, int]] = (3, 32)

    rest: TrackModel
    sleep_in_bed: TrackModel
    usual_scale: float = Field(gt=0, le=1e12, description="Of the recordings with sleep labels")

    @model_validator(mode="after")
    def _networks_fit_the_features(self) -> Self:
        windows, profile = np.zeros((1, HISTORY + 1 + LOOKAHEAD)), np.ones((1, PROFILE_SIZE))
        for lookahead in (0, LOOKAHEAD):
            (rest,) = rest_features_for(windows, profile, [lookahead])
            self.rest.network_for(lookahead).require_inputs(rest.shape[1], "a rest network")
            (sleep,) = self._sleep_features(windows, profile, [lookahead])
            network = self.sleep_in_bed.network_for(lookahead)
            network.require_inputs(sleep.shape[1], "a sleep network")
        return self

    def probabilities(
        self, windows: Floats, profile: Floats, lookaheads: Sequence[int]
    ) -> list[tuple[Floats, Floats]]:
        """Of sleep and of rest, for the step that lies each look-ahead before the windows' end.

        Sleep is never the likelier.
        """
        windows = self._above_floor(windows, profile)
        nightly = np.interp(share_of_zeros(profile), _DAY_AND_NIGHT_ZEROS, (0, 1))
        young = youth(profile)
        results = []
        for lookahead, rest_features, sleep_features in zip(
            lookaheads,
            rest_features_for(windows, profile, lookaheads),
            self._sleep_features(windows, profile, lookaheads),
            strict=True,
        ):
            rest = self.rest.network_for(lookahead).probability(rest_features)
            rest[self._lay_still(windows[:, : windows.shape[1] - lookahead], profile)] = 1
            # Until a day has been seen, a restless night looks much like a quiet day.
            boost = self.first_night_boost[lookahead > 0]
            in_bed = np.minimum(rest * (1 + boost * young * nightly), 1)
            # The rest labels omit most naps, so a rest that is found at all is not doubted again.
            in_bed = np.maximum(in_bed, np.interp(rest, _FOUND_REST, (0, 1)))
            sleep = in_bed * self.sleep_in_bed.network_for(lookahead).probability(sleep_features)
            results.append((sleep, np.maximum(rest, sleep)))
        return results

    def _above_floor(self, windows: Floats, profile: Floats) -> Floats:
        return above(windows, profile[:, COLUMNS.floor, None])

    def _lay_still(self, past: Floats, profile: Floats) -> Bools:
        recent = past.T[-_STILL_STEPS:]
        still: Bools = ~np.logical_or.reduce(recent > _STILL_SHARE * profile[:, COLUMNS.scale])
        if still.any():
            still[still] = np.isnan(recent[:, still]).sum(axis=0) <= _STILL_STEPS // 2
        return still

    def _sleep_features(
        self, windows: Floats, profile: Floats, lookaheads: Sequence[int]
    ) -> list[Features]:
        return sleep_features_for(windows, profile, self.usual_scale, lookaheads)
