"""Choi: a long run of zero counts is an empty wrist."""

import numpy as np
from pydantic import Field

from stream_scoring.operators import Bools, Floats, Ints, SpecOptions, WearDetector

MAX_LOOKAHEAD = 119


class ChoiOptions(SpecOptions):
    minutes: int = Field(90, ge=2, le=120, description="The shortest spell; ActiLife's table: 60")
    spike: int = Field(2, ge=0, le=10, description="The longest spike that is ignored, in minutes")
    window: int = Field(30, ge=1, le=60, description="Zero minutes needed on each side of a spike")


class Choi(WearDetector):
    """Off-wrist in `minutes` or more zero minutes, where a short spike amid zeros counts as zero.

    A spike runs from its first movement to its last, any zeros between them included, as in
    ActiLife. A missing minute ends a spell. The provisional state turns off-wrist only once the
    spell has lasted `minutes`. Departure: finals are held for at most 119 min, so a spike counts
    as movement for a step from which its following `window` is further away than that. With the
    defaults this can shorten a spell by its first minute.
    """

    name = "choi"
    source = "Choi et al. 2011, as ActiLife computes it"
    options_model = ChoiOptions

    def __init__(self, options: ChoiOptions, step_seconds: int) -> None:
        super().__init__(options, step_seconds)
        self.history = options.minutes + options.spike + options.window - 2
        self.lookahead = min(self.history, MAX_LOOKAHEAD)

    def final(self, windows: Floats, profile: Floats) -> tuple[Bools, Ints]:
        now, minutes = self.history, self.options.minutes
        flat = windows.reshape(-1, windows.shape[-1])
        still, known_at = self._still(flat)
        before = _leading(still[:, now - 1 :: -1])
        after = _leading(still[:, now:])
        off_wrist = (after > 0) & (before + after >= minutes)
        # The answer rests on every step up to the one that completes the spell, or ends it.
        last = now + np.minimum(after, np.maximum(minutes - before - 1, 0))
        place = np.arange(flat.shape[1])
        read = (place >= now - before[:, None] - 1) & (place <= last[:, None])
        wait = np.clip((known_at * read).max(axis=1) - now, 0, self.lookahead)
        return off_wrist.reshape(windows.shape[:-1]), wait.reshape(windows.shape[:-1])

    def provisional(self, windows: Floats, profile: Floats) -> Bools:
        still, _ = self._still(windows.reshape(-1, windows.shape[-1]))
        off_wrist = _leading(still[:, ::-1]) >= int(self.options.minutes)
        return off_wrist.reshape(windows.shape[:-1])

    def _still(self, windows: Floats) -> tuple[Bools, Ints]:
        """Which steps count as zero, and the place of the step that settles each."""
        spike, window = self.options.spike, self.options.window
        zero, moving = windows == 0, windows > 0
        place = np.arange(windows.shape[1])
        opens, closes = np.zeros_like(moving), np.zeros_like(moving)
        opens[:, 1:] = moving[:, 1:] & (_run_lengths(zero)[:, :-1] >= window)
        closes[:, :-1] = moving[:, :-1] & (_run_lengths(zero[:, ::-1])[:, -2::-1] >= window)
        # Steps since the spike's first movement and until its last, unless a gap comes between.
        since = _steps_since(opens, np.isnan(windows), spike)
        until = _steps_since(closes[:, ::-1], np.isnan(windows[:, ::-1]), spike)[:, ::-1]
        still = zero | (moving & (since + until < spike))
        may_be_spike = moving & (since < spike)
        return still, np.where(may_be_spike, place - since + spike - 1 + window, place)


def _steps_since(events: Bools, gaps: Bools, otherwise: int) -> Ints:
    since = _run_lengths(~events)
    return np.where(since < _run_lengths(~gaps), since, otherwise)


def _run_lengths(marks: Bools) -> Ints:
    """At each step, the number of marks in a row that end there."""
    place = np.arange(1, marks.shape[1] + 1)
    return place - np.maximum.accumulate(place * ~marks, axis=1)


def _leading(marks: Bools) -> Ints:
    lengths: Ints = np.logical_and.accumulate(marks, axis=1).sum(axis=1)
    return lengths
