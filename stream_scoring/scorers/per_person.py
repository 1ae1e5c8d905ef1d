"""Carries a fitted published scorer to any device, by scaling its counts to the person."""

import numpy as np

from stream_scoring.adaptive.first_day import movement_unit
from stream_scoring.adaptive.person import COLUMNS, SCALE_STATE, learn_scale
from stream_scoring.operators import Floats, Ints, Records, Scorer, Scores

# Model files depend on both. They leave the laboratory's counts about as they are.
_USUAL_SCALE, _UNIT = 1100, 715


def learn_gain(state: Records, counts: Floats, first_step: Ints, step_seconds: int) -> Floats:
    """What the counts are multiplied by, before each step and after the last."""
    per_minute = 60 / step_seconds
    profile, _ = learn_scale(state, counts * per_minute, first_step)
    has_moved = profile[..., COLUMNS.shape.start] < 64
    has_moved &= profile[..., COLUMNS.steps_known] > 0
    profile[..., COLUMNS.steps_known] /= per_minute
    return np.where(has_moved, _UNIT / movement_unit(profile, _USUAL_SCALE), 1)


class PerPerson(Scorer):
    """Wraps a scorer whose model was fitted to scaled counts.

    Its sleep track was fitted to nights in bed and knows no waking day, so sleep also needs rest.
    """

    per_person = True

    def __init__(self, scorer: Scorer) -> None:
        super().__init__(scorer.options, scorer.step_seconds)
        self.scorer, self.channels = scorer, scorer.channels
        self.name = scorer.name  # type: ignore[misc]  # it stands for the scorer
        self.history, self.lookahead = scorer.history, scorer.lookahead
        self.state_dtype = np.dtype([("scale", SCALE_STATE), ("scorer", scorer.state_dtype)])
        self.profile_size = scorer.profile_size + 1

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        counts = steps[:, 0] if self.channels else steps
        gain = learn_gain(state["scale"], counts, first_step, self.step_seconds)
        profile = self.scorer.learn(state["scorer"], self._scaled(steps, gain[:, :-1]), first_step)
        return np.concatenate([profile, gain[..., None]], axis=-1)

    def final(self, windows: Floats, profile: Floats) -> Scores:
        scores = self.scorer.final(self._scaled(windows, profile[..., -1:]), profile[..., :-1])
        return scores._replace(sleep=scores.sleep & scores.rest)

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        scaled = self._scaled(windows, profile[..., -1:])
        scores = self.scorer.provisional(scaled, profile[..., :-1])
        return scores._replace(sleep=scores.sleep & scores.rest)

    def _scaled(self, values: Floats, gain: Floats) -> Floats:
        scaled = values.copy()
        counts = scaled[..., 0, :] if self.channels else scaled
        # Scorers keep counts in single precision, and a kept one must equal a new one.
        counts[...] = (counts * gain).astype(np.float32)
        return scaled
