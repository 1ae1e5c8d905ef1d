"""Off-wrist: the default wear detector. A table is bumped often but lightly; a sleeper turns."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.habit import AROUND_NOW
from stream_scoring.adaptive.person import COLUMNS, FLOORED_STATE, learn_above_floor
from stream_scoring.models.blocks import blocks
from stream_scoring.operators import Bools, Floats, Ints, Records, SpecOptions, WearDetector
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
    Rule(_ANY_TIME, minutes=120, movements=0, bumps=60),
    Rule(_ANY_TIME, minutes=200, movements=1, bumps=100),
    Rule(_ANY_TIME, minutes=200, movements=3, bumps=3),
    Rule(_USUALLY_ACTIVE, minutes=75, movements=0, bumps=60),
    Rule(_USUALLY_ACTIVE, minutes=90, movements=1, bumps=1),
    Rule(_USUALLY_ACTIVE, minutes=120, movements=1, bumps=90),
    Rule(_COLD, minutes=20, movements=2, bumps=20),
)
_MOVEMENT_SHARE = 1 / 48
_MOST_MISSING = 0.1
_COLD_BELOW_USUAL, _WARM_BELOW_USUAL, _LEAST_WARM_CELSIUS = 3, 1, 30
_ROOM_CELSIUS = 24  # below this is cold until the usual level is known
_ACTIVE_HABIT = -24  # the sum over the three half hours around now; 0 is as often quiet as active
_HISTORY, _USUAL_WAIT, _LOOKAHEAD = 199, 59, 119
_SLOTS_NEAR_NOW = COLUMNS.habit.start + np.flatnonzero(abs(AROUND_NOW) <= 1)
_FLOOR, _MOVEMENT, _SETTING = range(3)
_BLOCK_ROWS = 1024
# Running totals may wrap around, since no rule's window holds more than this type does.
_TALLY = np.min_scalar_type(max(rule.minutes for rule in RULES))


class OffWrist(WearDetector):
    """Applies `RULES`, which ask for less stillness when the person is usually active.

    With `temperature`, a still watch that is 3 °C below its usual level is off the wrist, and one
    that is near that level, and over 30 °C, never is. Until an hour of movement has shown that
    level, under 24 °C is cold. A final is held beyond the hour only while a rule could be met.
    """

    name = "off-wrist"
    source = "Sleepward; set on recordings of Angelova et al. 2021 and Guidolin et al. 2025"
    channels = ("temperature",)
    history = _HISTORY
    lookahead = _LOOKAHEAD
    state_dtype = np.dtype([("person", FLOORED_STATE), ("temperature", TEMPERATURE_STATE)])
    profile_size = 3

    def __init__(
        self, options: SpecOptions, step_seconds: int, *, shares_profile: bool = False
    ) -> None:
        """`shares_profile` is for a scorer whose own profile is that of `learn_above_floor`."""
        super().__init__(options, step_seconds)
        self._shares_profile = shares_profile
        if shares_profile:
            self.state_dtype = np.dtype([("temperature", TEMPERATURE_STATE)])

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        person = learn_above_floor(state["person"], steps[:, 0], first_step)
        return self._limits(person, state, steps, first_step)

    def learn_beside(
        self, scorer_profile: Floats, state: Records, steps: Floats, first_step: Ints
    ) -> Floats:
        if self._shares_profile:
            return self._limits(scorer_profile, state, steps, first_step)
        return self.learn(state, steps, first_step)

    def _limits(self, person: Floats, state: Records, steps: Floats, first_step: Ints) -> Floats:
        counts, celsius = steps[:, 0], steps[:, 1]
        floor, scale = person[..., COLUMNS.floor], person[..., COLUMNS.scale]
        moving = counts > (floor + scale / 8)[:, :-1]
        latest, usual = learn_temperature(state["temperature"], celsius, moving, first_step)
        habit = person[..., _SLOTS_NEAR_NOW].sum(-1)
        setting = np.where(habit < _ACTIVE_HABIT, _USUALLY_ACTIVE, _ANY_TIME)
        setting[latest >= np.maximum(usual - _WARM_BELOW_USUAL, _LEAST_WARM_CELSIUS)] = _WARM
        setting[latest <= usual - _COLD_BELOW_USUAL] = _COLD
        setting[np.isnan(usual) & (latest < _ROOM_CELSIUS)] = _COLD
        return np.stack([floor, floor + _MOVEMENT_SHARE * scale, setting], axis=-1)

    def final(self, windows: Floats, profile: Floats) -> tuple[Bools, Ints]:
        off_wrist = np.zeros(windows.shape[:-1], bool)
        wait = np.full(windows.shape[:-1], _USUAL_WAIT)
        for place, counts, limits in blocks(windows, profile, _BLOCK_ROWS):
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
    shortest = min(rule.minutes for rule in RULES if rule.applies_from < _COLD)
    reach = shortest // 2 if counts.shape[1] > _HISTORY + 1 else shortest - 1
    near = counts.T[_HISTORY - reach : _HISTORY + reach + 1]
    moves = np.greater(near, profile[:, _MOVEMENT], order="C").view(np.uint8)
    fewest = moves[: reach + 1].sum(axis=0, dtype=_TALLY)
    if len(moves) > reach + 1:
        fewest = np.minimum(fewest, moves[reach:].sum(axis=0, dtype=_TALLY))
    is_still = fewest <= max(rule.movements for rule in RULES)
    return np.flatnonzero(
        (profile[:, _SETTING] == _COLD) | is_still & (profile[:, _SETTING] > _WARM)
    )


def _judge(counts: Floats, profile: Floats) -> tuple[Bools, Bools]:
    """Whether each row is off the wrist, and whether that took more than the usual wait."""
    marks = np.empty((3, *counts.shape), bool)
    np.greater(counts, profile[:, _MOVEMENT, None], out=marks[0])
    np.greater(counts, profile[:, _FLOOR, None], out=marks[1])
    np.isnan(counts, out=marks[2])
    totals = _running_totals(marks.transpose(2, 0, 1))
    tests = _tests(counts.shape[1])
    passes = totals[tests.end] - totals[tests.start] <= tests.limits
    setting = profile[:, _SETTING].astype(np.int8)
    met = passes[:, 0] & passes[:, 1] & passes[:, 2] & (setting >= tests.applies_from)
    early, late, possible = (np.logical_or.reduce(met[part]) for part in tests.parts)
    return early | late, possible & ~early


def _running_totals(marks: Bools) -> NDArray[np.unsignedinteger]:
    """Along the first axis, before each entry and after all. Several times faster than cumsum."""
    totals = np.zeros((len(marks) + 1, *marks.shape[1:]), _TALLY)
    totals[1:] = marks
    covered = 1
    while covered < len(marks):
        totals[covered:] += totals[:-covered].copy()
        covered *= 2
    return totals


class _Tests(NamedTuple):
    """Each placing of each rule's window around the scored step."""

    start: Ints
    end: Ints
    applies_from: NDArray[np.int8]
    limits: NDArray[np.unsignedinteger]  # of movements, bumps and missing steps
    # Those that end within the usual wait; those that end later; and whether one of these may pass.
    parts: tuple[slice, slice, slice]


@cache
def _tests(length: int) -> _Tests:
    wait_end = _HISTORY + _USUAL_WAIT + 1
    early, late, possible = [], [], []
    for applies_from, minutes, *most in RULES:
        asks = (applies_from, *most, int(_MOST_MISSING * minutes))
        ends = range(_HISTORY + 1, min(_HISTORY + minutes, length) + 1)
        early += [(end - minutes, end, *asks) for end in ends if end <= wait_end]
        late += [(end - minutes, end, *asks) for end in ends if end > wait_end]
        if ends[-1] > wait_end:
            possible.append((ends[-1] - minutes, wait_end, *asks))
    table, first, second = np.array(early + late + possible), len(early), len(early) + len(late)
    return _Tests(
        start=table[:, 0],
        end=table[:, 1],
        applies_from=table[:, 2, None].astype(np.int8),
        limits=table[:, 3:, None].astype(_TALLY),
        parts=(slice(first), slice(first, second), slice(second, None)),
    )
