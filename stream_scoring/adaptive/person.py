"""What is learned online about one person on one device: a scale of counts and a daily habit.

Everything summed here is a whole number, so the way in which steps are batched cannot matter.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive import floor, habit
from stream_scoring.adaptive.levels import PER_OCTAVE, levels_of, log2_sixteenths
from stream_scoring.operators import Bools, Floats, Ints, Records
from stream_scoring.signals.periods import pieces

# The histogram has half-octave bins from 2**-16 to 2**40.
_BINS = 112
_BIN_WIDTH = PER_OCTAVE // 2
_LOWEST_OCTAVE = -16
LOWEST_SCALE = 2.0**_LOWEST_OCTAVE  # also the scale until any movement is seen
_STEP_WEIGHT = 64
_MEMORY_STEPS = 4320
_FADE_EVERY_STEPS = 720
# A longer run of zeros is probably an empty wrist, and teaches nothing.
_LONGEST_WORN_ZEROS = 150
_NOISE_BELOW_PEAK_BINS = 12
_SHORT_CALM, _LONG_CALM = 12, 36
_FULL = 64

SCALE_STATE = np.dtype(
    [
        ("at_least", np.int32, _BINS),  # faded weight of the steps in or above each bin
        ("weight", np.int32),  # the same for all steps, zeros included
        ("calms", np.int32, 2),  # faded number of runs of zeros that became short and long calms
        ("zero_run", np.int32),
        ("period", np.int32),  # the current fading period, numbered from 1970
    ]
)
STATE_DTYPE = np.dtype([*SCALE_STATE.descr, *habit.STATE_FIELDS])
FLOORED_STATE = np.dtype([*STATE_DTYPE.descr, ("floor", floor.FLOOR_STATE)])


class Columns(NamedTuple):
    """Where each part lies in a profile. All but `scale` and `floor` are whole numbers."""

    scale: int = 0  # the count of a typical active minute
    floor: int = 1  # the 5th percentile of counts, or what `learn_above_floor` subtracts
    steps_known: int = 2  # how many steps the scale rests on, at most three days' worth
    calm: int = 3  # 0 to 64: how often 12 zero minutes go on to become 36
    shape: slice = slice(4, 9)  # share of zeros, and the levels of four percentiles
    habit: slice = slice(9, 9 + habit.DESCRIPTION_SIZE)  # begins with `habit.AROUND_NOW`


COLUMNS = Columns()
PROFILE_SIZE = COLUMNS.habit.stop


def learn_person(state: Records, steps: Floats, first_step: Ints) -> Floats:
    """`CountOperator.learn` for a state of `STATE_DTYPE`. `COLUMNS` names the profile's parts."""
    profile = np.empty((len(steps), steps.shape[1] + 1, PROFILE_SIZE))
    profile[..., : COLUMNS.habit.start], worn = learn_scale(state, steps, first_step)
    levels = levels_of(steps, profile[:, :-1, COLUMNS.scale])
    profile[..., COLUMNS.habit] = habit.learn_habit(state, levels, worn, first_step)
    return profile


def learn_scale(state: Records, steps: Floats, first_step: Ints) -> tuple[Floats, Bools]:
    """For a `SCALE_STATE`: a profile's columns before the habit, and the steps that it rests on."""
    profile = np.empty((len(steps), steps.shape[1] + 1, COLUMNS.habit.start))
    zero_run = _zero_runs(state, steps)
    worn = ~np.isnan(steps) & (zero_run <= _LONGEST_WORN_ZEROS)
    for start, end in pieces(first_step, steps.shape[1], _FADE_EVERY_STEPS):
        piece = slice(start, end)
        profile[:, start : end + 1] = _learn_piece(
            state, steps[:, piece], worn[:, piece], zero_run[:, piece], first_step + start
        )
    return profile, worn


def learn_above_floor(state: Records, steps: Floats, first_step: Ints) -> Floats:
    """`learn_person` for a `FLOORED_STATE`, on what is left of the counts above the noise floor."""
    floors = floor.learn_floor(state["floor"], steps, first_step)
    profile = learn_person(state, floor.above(steps, floors[:, :-1]), first_step)
    profile[..., COLUMNS.floor] = floors
    return profile


def _zero_runs(state: Records, steps: Floats) -> Ints:
    """At each zero, the number of zeros since the last movement; elsewhere 0."""
    zero = steps == 0
    zeros = np.cumsum(zero, axis=1) + state["zero_run"][:, None]
    runs = zeros - np.maximum.accumulate(np.where(steps > 0, zeros, 0), axis=1)
    if steps.shape[1]:
        state["zero_run"] = np.minimum(runs[:, -1], _LONGEST_WORN_ZEROS + 1)
    return np.where(zero, runs, 0)


def _learn_piece(
    state: Records, steps: Floats, worn: Bools, zero_run: Ints, first_step: Ints
) -> Floats:
    _fade(state, first_step // _FADE_EVERY_STEPS)
    bins = (log2_sixteenths(np.fmin(steps, 2.0**40)) - _LOWEST_OCTAVE * PER_OCTAVE) // _BIN_WIDTH
    bins = np.where(steps > 0, np.clip(bins, 0, _BINS - 2), -1)
    used = _bins_in_use(state["at_least"], bins)
    at_least = _running(state["at_least"][:, used], bins[..., None] >= np.arange(_BINS)[used])
    state["at_least"][:, : used.start] = at_least[:, -1, :1]
    weight = _running(state["weight"], worn)
    calms = _running(state["calms"], zero_run[..., None] == np.array([_SHORT_CALM, _LONG_CALM]))
    # The last entry belongs to the next step, which may begin a new period.
    _fade(state, (first_step + steps.shape[1]) // _FADE_EVERY_STEPS)
    at_least[:, -1] = state["at_least"][:, used]
    weight[:, -1], calms[:, -1] = state["weight"], state["calms"]
    return _describe_scale(at_least, used.start, weight, calms)


def _bins_in_use(at_least: NDArray[np.int32], bins: NDArray[np.int32]) -> slice:
    """From the lowest bin that holds a count to one past the highest. The rest add only work."""
    holds = (at_least[:, :-1] != at_least[:, 1:]).any(axis=0)
    holds[bins[bins >= 0]] = True
    used = np.flatnonzero(holds)
    return slice(int(used[0]), int(used[-1]) + 2) if len(used) else slice(0, 2)


def _running(total: NDArray[np.int32], hits: Bools) -> NDArray[np.int32]:
    """Add the hits along axis 1 to `total`, in place, and return it before each and after all."""
    added = np.concatenate([total[:, None], hits * np.int32(_STEP_WEIGHT)], axis=1)
    if added.shape[1] == 2:  # the live case, for which cumsum's short inner loop is slow
        added[:, 1] += added[:, 0]
    else:
        np.cumsum(added, axis=1, out=added)
    total[...] = added[:, -1]
    return added


def _fade(state: Records, period: Ints) -> None:
    """On entering a period, shrink the tallies to the memory's size. Twice is the same as once."""
    limit = _MEMORY_STEPS * _STEP_WEIGHT
    rows = np.flatnonzero((state["period"] != period) & (state["weight"] > limit))
    state["period"] = period
    if len(rows):
        weight = state["weight"][rows, None]
        for field in ("at_least", "calms"):
            state[field][rows] = state[field][rows].astype(np.int64) * limit // weight
        state["weight"][rows] = limit


def _describe_scale(
    at_least: NDArray[np.int32], first_bin: int, weight: NDArray[np.int32], calms: NDArray[np.int32]
) -> Floats:
    table = at_least.reshape(weight.size, at_least.shape[-1])
    rows = np.arange(len(table))
    total, nonzero = weight.ravel(), table[:, 0]

    def bin_with(above: NDArray[np.int32]) -> Ints:
        """The bin in which the weight of larger counts falls to `above`; -1 among the zeros."""
        first_below: Ints = np.argmax(table <= above[:, None], axis=1)
        return first_below - 1

    def count_with(above: NDArray[np.int32]) -> Floats:
        found = bin_with(above)
        inside, beyond = table[rows, found], table[rows, found + 1]
        half_octaves = (first_bin + found) + (inside - above) / np.maximum(inside - beyond, 1)
        octave = np.floor(half_octaves / 2)
        count = np.ldexp(1 + half_octaves / 2 - octave, octave.astype(np.int32) + _LOWEST_OCTAVE)
        return np.where(found < 0, 0.0, count)

    # Counts far below the peak are left out, or a noise floor would pass for movement.
    movements = table[rows, np.maximum(bin_with(nonzero // 32) - _NOISE_BELOW_PEAK_BINS, 0)]
    scale = np.maximum(count_with(movements // 4), LOWEST_SCALE)
    lowest = count_with(total - total // 20)
    percentiles = [lowest, *(count_with(total * tenths // 10) for tenths in (7, 5, 1))]
    short, long = calms.reshape(-1, 2).T
    columns = [
        scale,
        lowest,
        np.minimum(total // _STEP_WEIGHT, _MEMORY_STEPS),
        np.minimum(_FULL * (long + _STEP_WEIGHT) // (short + 4 * _STEP_WEIGHT), _FULL),
        _FULL * (total - nonzero) // np.maximum(total, 1),
        *(levels_of(count, scale) for count in percentiles),
    ]
    return np.stack(columns, axis=-1).reshape(*weight.shape, len(columns))
