"""Off-wrist: the default wear detector. A table is bumped often but lightly; a sleeper turns."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.habit import AROUND_NOW
from stream_scoring.adaptive.person import COLUMNS, FLOORED_STATE, learn_above_floor
from stream_scoring.models.blocks import blocks
from stream_scoring.operators import Bools, Floats, Ints, Records, WearDetector
from stream_scoring.wear.temperature import TEMPERATURE_STATE, learn_temperature

# What else is known of a step. Each makes the rules of those before it apply too.
_WARM, _ANY_TIME, _USUALLY_ACTIVE, _COLD = range(4)


class Rule(NamedTuple):
    """A step is off the wrist if any window of `minutes` around it is this still."""

    applies_from: int
    minutes: int
    movements: int  # at most this many minutes above `_MOVEMENT_SHARE` of the person's scale
    bumps: int  # and this many above the noise floor


RULES = (
    Rule(_ANY_TIME, minutes=120, movements=0, bumps=30),
    Rule(_ANY_TIME, minutes=200, movements=1, bumps=50),
    Rule(_ANY_TIME, minutes=200, movements=3, bumps=3),
    Rule(_USUALLY_ACTIVE, minutes=75, movements=0, bumps=20),
    Rule(_USUALLY_ACTIVE, minutes=90, movements=1, bumps=1),
    Rule(_USUALLY_ACTIVE, minutes=120, movements=1, bumps=30),
    Rule(_COLD, minutes=20, movements=2, bumps=20),
)
_MOVEMENT_SHARE = 1 / 48
_MOST_MISSING = 0.1
_COLD_BELOW_USUAL, _WARM_BELOW_USUAL, _LEAST_WARM_CELSIUS = 3, 1, 30
_HISTORY, _USUAL_WAIT, _LOOKAHEAD = 199, 59, 119
_SLOTS_NEAR_NOW = COLUMNS.habit.start + np.flatnonzero(abs(AROUND_NOW) <= 1)
_FLOOR, _MOVEMENT, _SETTING = range(3)


class OffWrist(WearDetector):
    """Applies `RULES`, which ask for less stillness when the person is usually active.

    With `temperature`, a still watch that is 3 °C below its usual level is off the wrist, and one
    that is near that level, and over 30 °C, never is. A final is held beyond the hour only while
    a rule could still be met.
    """

    name = "off-wrist"
    source = "Sleepward; set on recordings of Angelova et al. 2021 and Guidolin et al. 2025"
    channels = ("temperature",)
    history = _HISTORY
    lookahead = _LOOKAHEAD
    state_dtype = np.dtype([("person", FLOORED_STATE), ("temperature", TEMPERATURE_STATE)])
    profile_size = 3

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        counts, celsius = steps[:, 0], steps[:, 1]
        person = learn_above_floor(state["person"], counts, first_step)
        floor, scale = person[..., COLUMNS.floor], person[..., COLUMNS.scale]
        moving = counts > (floor + scale / 8)[:, :-1]
        latest, usual = learn_temperature(state["temperature"], celsius, moving, first_step)
        setting = np.where(person[..., _SLOTS_NEAR_NOW].sum(-1) < 0, _USUALLY_ACTIVE, _ANY_TIME)
        setting[latest >= np.maximum(usual - _WARM_BELOW_USUAL, _LEAST_WARM_CELSIUS)] = _WARM
        setting[latest <= usual - _COLD_BELOW_USUAL] = _COLD
        return np.stack([floor, floor + _MOVEMENT_SHARE * scale, setting], axis=-1)

    def final(self, windows: Floats, profile: Floats) -> tuple[Bools, Ints]:
        off_wrist = np.zeros(windows.shape[:-1], bool)
        wait = np.full(windows.shape[:-1], _USUAL_WAIT)
        for place, counts, limits in blocks(windows, profile):
            rows = _candidates(counts, limits)
            if len(rows):
                off, held = _judge(counts[rows], limits[rows])
                off_wrist.ravel()[place][rows] = off
                wait.ravel()[place][rows[held]] = _LOOKAHEAD
        return off_wrist, wait

    def provisional(self, windows: Floats, profile: Floats) -> Bools:
        return self.final(windows, profile)[0]


def _candidates(counts: Floats, profile: Floats) -> Ints:
    """A quick test that spares most rows the rules: half of any window lies on one side."""
    reach = min(rule.minutes for rule in RULES if rule.applies_from < _COLD) // 2
    moves = counts[:, _HISTORY - reach : _HISTORY + reach + 1] > profile[:, _MOVEMENT, None]
    fewest = moves[:, : reach + 1].sum(axis=1)
    if counts.shape[1] > _HISTORY + 1:
        fewest = np.minimum(fewest, moves[:, reach:].sum(axis=1))
    is_still = fewest <= max(rule.movements for rule in RULES)
    return np.flatnonzero(
        (profile[:, _SETTING] == _COLD) | is_still & (profile[:, _SETTING] > _WARM)
    )


def _judge(counts: Floats, profile: Floats) -> tuple[Bools, Bools]:
    """Whether each row is off the wrist, and whether that took more than the usual wait."""
    marks = (
        counts > profile[:, _MOVEMENT, None],
        counts > profile[:, _FLOOR, None],
        np.isnan(counts),
    )
    totals = np.zeros((3, len(counts), counts.shape[1] + 1), np.int16)
    np.cumsum(marks, axis=-1, dtype=np.int16, out=totals[..., 1:])
    hour_end = _HISTORY + _USUAL_WAIT + 1
    early = _meets_a_rule(totals[..., : hour_end + 1], profile)
    held = np.zeros(len(counts), bool)
    if counts.shape[1] > hour_end:
        if_still = totals.copy()
        if_still[..., hour_end:] = totals[..., hour_end, None]
        held = ~early & _meets_a_rule(if_still, profile)
        early[held] = _meets_a_rule(totals[:, held], profile[held])
    return early, held


def _meets_a_rule(totals: NDArray[np.int16], profile: Floats) -> Bools:
    """`totals` are the running numbers of movements, bumps and missing steps."""
    met = np.zeros(len(profile), bool)
    ends = totals[..., _HISTORY + 1 :]
    for applies_from, minutes, *most in RULES:
        rows = np.flatnonzero(~met & (profile[:, _SETTING] >= applies_from))
        if len(rows):
            size = min(minutes, ends.shape[-1])
            within = ends[:, rows, :size] - totals[..., _HISTORY + 1 - minutes :][:, rows, :size]
            limits = np.array([*most, _MOST_MISSING * minutes], np.int16)
            met[rows] = np.any((within <= limits[:, None, None]).all(axis=0), axis=1)
    return met
