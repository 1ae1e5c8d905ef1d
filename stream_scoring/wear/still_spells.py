"""The still spell around a step, and what the `nonwear` network is told about it.

A spell runs between two *stirs*: three minutes with movement within ten. A stray bump or two, as
when someone knocks the table, does not end it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_scoring.adaptive.features import Features, log_steps, steps_until
from stream_scoring.adaptive.habit import AROUND_NOW, DAYS_KNOWN, LAST_18_HOURS
from stream_scoring.adaptive.levels import levels_of
from stream_scoring.adaptive.person import COLUMNS, LOWEST_SCALE
from stream_scoring.operators import Bools, Floats, Ints

HISTORY = 200
LOOKAHEAD = 119
SHORTEST_SPELL = 45
PROFILE_SIZE = 6
FEATURE_COUNT = 40

_STIR_MOVES, _STIR_STEPS = 3, 10
_USUAL_WAIT = 59
_MOVES_IN_A_STILL_HOUR = 3
_WAIT_AFTER_SPELL = 30
_CERTAIN_STEPS, _CERTAIN_STEPS_PER_BUMP = 200, 40
_BESIDE_SPELL = np.array([0, 3, 10, 30, 90])
_AROUND_STEP = np.array([-200, -120, -60, -30, 0, 30, 60, 120])
_SLOTS_NEAR_NOW = np.flatnonzero(abs(AROUND_NOW) <= 1)
_SCALE, _STILL_UP_TO, _CALM = range(3)


class Spells(NamedTuple):
    """`rows` are the windows whose step lies in a spell long enough to be judged."""

    rows: Ints
    features: Features
    certain: Bools  # too long and too still for anyone's sleep
    wait: Ints  # for every window: how many later steps were read


def wear_profile(person: Floats) -> Floats:
    """The few parts of a person's profile that are kept for each waiting step."""
    scale = person[..., COLUMNS.scale]
    # Any count is movement, unless the device has a noise floor.
    still_up_to = np.minimum(3 * person[..., COLUMNS.floor], scale / 24)
    habit = person[..., COLUMNS.habit]
    columns = [
        scale,
        still_up_to,
        person[..., COLUMNS.calm],
        habit[..., _SLOTS_NEAR_NOW].sum(axis=-1) // 3,
        habit[..., LAST_18_HOURS].sum(axis=-1) // 4,
        habit[..., DAYS_KNOWN],
    ]
    return np.stack(columns, axis=-1)


def has_noise_floor(profile: Floats) -> Bools:
    return profile[:, _STILL_UP_TO] > 0


def find_spells(windows: Floats, profile: Floats) -> Spells:
    """Look at step `HISTORY` of windows (rows, steps) that end there or `LOOKAHEAD` later."""
    moving = windows > profile[:, _STILL_UP_TO, None]
    back = _steps_to_stir(moving[:, HISTORY::-1])
    if windows.shape[1] == HISTORY + 1:
        wait = np.zeros(len(windows), np.int64)
        long_enough = back >= SHORTEST_SPELL
    else:
        ahead = _steps_to_stir(moving[:, HISTORY:])
        long_enough = (back > 0) & (ahead > 0) & (back + ahead >= SHORTEST_SPELL)
        wait = np.where(long_enough, _wait_in_spell(windows, moving, ahead), ahead + _STIR_STEPS)
        wait[back == 0] = 0
    rows = np.flatnonzero(long_enough)
    if not len(rows):
        return Spells(rows, np.empty((0, FEATURE_COUNT), np.float32), np.empty(0, bool), wait)
    seen = np.full((len(rows), HISTORY + 1 + LOOKAHEAD), np.nan, np.float32)
    seen[:, : windows.shape[1]] = windows[rows]
    seen[:, HISTORY:][np.arange(LOOKAHEAD + 1) > wait[rows, None]] = np.nan
    return Spells(rows, *_describe(seen, profile[rows], back[rows], wait[rows]), wait)


def _steps_to_stir(moving: Bools) -> Ints:
    """The place of the first movement that begins a stir, or the row's length."""
    moves = np.zeros((len(moving), moving.shape[1] + _STIR_STEPS), np.int8)
    moves[:, : moving.shape[1]] = moving
    flat = moves.ravel()
    twos = flat[:-1] + flat[1:]
    fours = twos[:-2] + twos[2:]
    flat[: 1 - _STIR_STEPS] = fours[:-6] + fours[4:-2] + twos[8:]
    return steps_until(moving & (moves[:, :-_STIR_STEPS] >= _STIR_MOVES))


def _wait_in_spell(windows: Floats, moving: Bools, ahead: Ints) -> Ints:
    """Finals are held beyond the hour only if that whole hour was recorded and still."""
    hour = slice(HISTORY, HISTORY + _USUAL_WAIT + 1)
    unstill = (moving[:, hour] | np.isnan(windows[:, hour])).sum(axis=1)
    longer = np.clip(ahead + _WAIT_AFTER_SPELL, _USUAL_WAIT, LOOKAHEAD)
    return np.where(unstill <= _MOVES_IN_A_STILL_HOUR, longer, _USUAL_WAIT)


def _describe(
    seen: NDArray[np.float32], profile: Floats, back: Ints, wait: Ints
) -> tuple[Features, Bools]:
    present, moving = ~np.isnan(seen), seen > profile[:, _STILL_UP_TO, None]
    ahead = np.minimum(_steps_to_stir(moving[:, HISTORY:]), wait + 1)
    start, end = (HISTORY + 1 - back)[:, None], (HISTORY + ahead)[:, None]
    edges = np.concatenate(
        [
            start - _BESIDE_SPELL[::-1],
            end + _BESIDE_SPELL[:-1],
            np.broadcast_to(HISTORY + _AROUND_STEP, (len(seen), len(_AROUND_STEP))),
        ],
        axis=1,
    ).clip(0, seen.shape[1])
    steps, moves, level = (
        _sums_between(values, edges)
        for values in (present, moving, levels_of(seen, profile[:, _SCALE, None]))
    )
    spell, beside, around = slice(4, 5), [0, 1, 2, 3, 5, 6, 7], slice(9, None)
    divisor = np.maximum(steps, 1)
    unbroken = np.stack([steps_until(moving[:, HISTORY::-1]), steps_until(moving[:, HISTORY:])], 1)
    unbroken[:, 1] = np.minimum(unbroken[:, 1], wait + 1)
    columns = [
        log_steps(np.stack([back, ahead, wait, unbroken.sum(axis=1)], axis=1)),
        log_steps(unbroken),
        64 * (ahead > wait)[:, None],
        steps[:, spell] // 2 - 48,
        2 * log_steps(steps[:, spell] // (moves[:, spell] + 1)) - 32,
        np.minimum(16 * moves[:, spell], 192) - 48,
        level[:, spell] // np.maximum(moves[:, spell], 1) - 32,
        ((level - 40 * steps) // divisor)[:, beside],
        64 * (steps[:, beside] == 0),
        np.where(steps > 0, log_steps(256 * moves // divisor), 0)[:, around],
        np.minimum(end - start - steps[:, spell], 128),
        profile[:, _CALM:] * 2,
        64 * has_noise_floor(profile)[:, None],
        64 * (back > HISTORY)[:, None],
        64 * (moving[:, HISTORY, None]),
    ]
    length, bumps = steps[:, spell.start], moves[:, spell.start]
    # Under a noise floor the network is seldom sure, so the rule does not wait for as much.
    is_long = (length >= _CERTAIN_STEPS) & (
        has_noise_floor(profile) | (back > HISTORY) & (ahead > wait)
    )
    certain = is_long & (bumps * _CERTAIN_STEPS_PER_BUMP <= length)
    never_moved = (profile[:, _SCALE] <= LOWEST_SCALE) & ~moving.any(axis=1)
    certain |= never_moved & (length > LOOKAHEAD)
    return np.concatenate(columns, axis=1, dtype=np.float32), certain


def _sums_between(values: NDArray[np.generic], edges: Ints) -> NDArray[np.int32]:
    totals = np.zeros((len(values), values.shape[1] + 1), np.int32)
    np.cumsum(values, axis=1, dtype=np.int32, out=totals[:, 1:])
    return np.diff(np.take_along_axis(totals, edges, axis=1), axis=1)
