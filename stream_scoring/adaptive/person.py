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
_CALM_STEPS = np.array([12, 36])[:, None, None]  # of a short calm, and of a long one
_FULL = 64
_TENTHS = np.array([[7], [5], [1]], np.int32)
_OCTAVES = np.ldexp(LOWEST_SCALE, np.arange(_BINS // 2 + 1))
_FEW_STEPS = 16

Tallies = NDArray[np.int32]
_WEIGHT, _CALMS, _AT_LEAST = 0, slice(1, 3), 3  # places among them; the bins go on to the end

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
    # Each column is kept in one piece, since that is how it is written and read.
    profile = np.empty((PROFILE_SIZE, len(steps), steps.shape[1] + 1)).transpose(1, 2, 0)
    profile[..., : COLUMNS.habit.start], worn = learn_scale(state, steps, first_step)
    levels = levels_of(steps, profile[:, :-1, COLUMNS.scale])
    profile[..., COLUMNS.habit] = habit.learn_habit(state, levels, worn, first_step)
    return profile


def learn_scale(state: Records, steps: Floats, first_step: Ints) -> tuple[Floats, Bools]:
    """For a `SCALE_STATE`: a profile's columns before the habit, and the steps that it rests on."""
    subjects, length = steps.shape
    zero_run = _zero_runs(state, steps)
    worn = ~np.isnan(steps) & (zero_run <= _LONGEST_WORN_ZEROS)
    bins = (log2_sixteenths(np.fmin(steps, 2.0**40)) - _LOWEST_OCTAVE * PER_OCTAVE) // _BIN_WIDTH
    bins = np.where(steps > 0, bins.clip(0, _BINS - 2), -1)
    used = _bins_in_use(state["at_least"], bins)
    # The state's tallies before each step and after the last: (tallies, steps, subjects).
    tallies = np.empty((_AT_LEAST + used.stop - used.start, length + 1, subjects), np.int32)
    tallies[_WEIGHT, 0], tallies[_CALMS, 0] = state["weight"], state["calms"].T
    tallies[_AT_LEAST:, 0] = state["at_least"][:, used].T
    added = tallies[:, 1:]
    added[_WEIGHT], added[_CALMS] = worn.T, zero_run.T == _CALM_STEPS
    lowest_bins = np.arange(used.start, used.stop, dtype=np.int32)[:, None, None]
    added[_AT_LEAST:] = lowest_bins <= bins.T
    added *= _STEP_WEIGHT
    _fade(state, tallies[:, 0], first_step)
    for start, end in pieces(first_step, length, _FADE_EVERY_STEPS):
        _accumulate(tallies[:, start : end + 1])
        _fade(state, tallies[:, end], first_step + end)
    state["weight"], state["calms"] = tallies[_WEIGHT, -1], tallies[_CALMS, -1].T
    state["at_least"][:, used] = tallies[_AT_LEAST:, -1].T
    state["at_least"][:, : used.start] = tallies[_AT_LEAST, -1, :, None]
    columns = _describe_scale(tallies.reshape(len(tallies), -1), used.start)
    return columns.reshape(len(columns), length + 1, subjects).T, worn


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


def _bins_in_use(at_least: NDArray[np.int32], bins: NDArray[np.int32]) -> slice:
    """From the lowest bin that holds a count to one past the highest. The rest add only work."""
    holds = (at_least[:, :-1] != at_least[:, 1:]).any(axis=0)
    holds[bins[bins >= 0]] = True
    used = np.flatnonzero(holds)
    return slice(int(used[0]), int(used[-1]) + 2) if len(used) else slice(0, 2)


def _accumulate(tallies: Tallies) -> None:
    if tallies.shape[1] > _FEW_STEPS:
        np.cumsum(tallies, axis=1, out=tallies)
    else:  # the live case, for which cumsum's short inner loop is slow
        for step in range(1, tallies.shape[1]):
            tallies[:, step] += tallies[:, step - 1]


def _fade(state: Records, tallies: Tallies, step: Ints) -> None:
    """On entering a period, shrink the tallies to the memory's size. Twice is the same as once."""
    limit, period = _MEMORY_STEPS * _STEP_WEIGHT, step // _FADE_EVERY_STEPS
    fades = (state["period"] != period) & (tallies[_WEIGHT] > limit)
    state["period"] = period
    if fades.any():
        tallies[:, fades] = tallies[:, fades].astype(np.int64) * limit // tallies[_WEIGHT, fades]


def _describe_scale(tallies: Tallies, first_bin: int) -> Floats:
    """A profile's first columns (columns, rows) from `tallies` (tallies, rows)."""
    total, (short, long), table = tallies[_WEIGHT], tallies[_CALMS], tallies[_AT_LEAST:]
    nonzero, size = table[0], len(total)
    rows, cells = np.arange(size), table.ravel()

    def bin_with(above: Tallies) -> Ints:
        """The bin in which the weight of larger counts falls to `above`; -1 among the zeros."""
        larger = (table > above[..., None, :]).view(np.uint8)
        found: Ints = larger.sum(axis=-2, dtype=np.uint8).astype(np.int64) - 1
        return found

    # Counts far below the peak are left out, or a noise floor would pass for movement.
    movements = cells[np.maximum(bin_with(nonzero // 32) - _NOISE_BELOW_PEAK_BINS, 0) * size + rows]
    # The weight above the scale, and above the 5th, 30th, 50th and 90th percentile.
    above = np.array([movements // 4, total - total // 20, *(total * _TENTHS // 10)])
    found = bin_with(above)
    places = found * size + rows
    inside, beyond = cells[places], cells[places + size]
    half_octaves = (first_bin + found) + (inside - above) / np.maximum(inside - beyond, 1)
    octave = np.floor(half_octaves / 2)
    counts = (1 + half_octaves / 2 - octave) * _OCTAVES[octave.astype(np.intp).clip(0, _BINS // 2)]
    counts[found < 0] = 0
    columns = np.empty((COLUMNS.habit.start, size))
    columns[COLUMNS.scale], columns[COLUMNS.floor] = np.maximum(counts[0], LOWEST_SCALE), counts[1]
    columns[COLUMNS.steps_known] = np.minimum(total // _STEP_WEIGHT, _MEMORY_STEPS)
    calm = _FULL * (long + _STEP_WEIGHT) // (short + 4 * _STEP_WEIGHT)
    columns[COLUMNS.calm] = np.minimum(calm, _FULL)
    shape = columns[COLUMNS.shape]
    shape[0] = _FULL * (total - nonzero) // np.maximum(total, 1)
    shape[1:] = levels_of(counts[1:], columns[COLUMNS.scale])
    return columns
