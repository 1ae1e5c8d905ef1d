"""A person's daily habit, learned in half-hour slots. Only the lag of 24 h matters, not the clock.

Each array of the state is a line of the last 48 slots, oldest first. So its first entry is the
open slot's hour yesterday, and the entries after that are the hours to come.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stream_scoring.adaptive.levels import ACTIVE, Levels
from stream_scoring.operators import Bools, Ints, Records

Small = NDArray[np.int16]

SLOT_STEPS = 30
SLOTS = 1440 // SLOT_STEPS
AROUND_NOW = np.array([-8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8])
_FULL = 64
_MEMORY_DAYS = 6
_RECENT_EDGES = np.array([0, 12, 24, 32, 40, 44])
_RECENT_SLOTS = np.diff(_RECENT_EDGES)
_RANKED_TWENTIETHS = np.array([2, 5, 10, 16])
DESCRIPTION_SIZE = len(AROUND_NOW) + len(_RECENT_EDGES) - 1 + len(_RANKED_TWENTIETHS) + 2
# Places in a description.
LAST_18_HOURS = slice(len(AROUND_NOW) + 1, len(AROUND_NOW) + len(_RECENT_EDGES) - 1)
DAYS_KNOWN = DESCRIPTION_SIZE - 2

_LINES = ("habit", "days", "quietness", "level", "agreement")
STATE_FIELDS = [
    ("slot", np.int32, ()),  # the open slot, numbered from 1970
    ("tallies", np.int16, (3,)),  # its worn steps, its quiet steps and its summed levels
    ("habit", np.int8, (SLOTS,)),  # the running mean of `quietness` over days
    ("days", np.int8, (SLOTS,)),  # how many days that rests on
    ("quietness", np.int8, (SLOTS,)),  # from -64 (all active) to 64 (all quiet); 0 if unknown
    ("level", np.int8, (SLOTS,)),  # 1 + half the mean level; 0 if unknown
    ("agreement", np.int8, (SLOTS,)),  # quietness times the habit before it
]


def learn_habit(state: Records, levels: Levels, worn: Bools, first_step: Ints) -> Small:
    """Fold in the steps, and describe the habit before each of them and after the last."""
    _jump_to(state, first_step // SLOT_STEPS)
    length = levels.shape[1]
    description = np.empty((len(state), length + 1, DESCRIPTION_SIZE), np.int16)
    # Within less than a day no slot depends on another new one, so all are done at once.
    longest = (SLOTS - 1) * SLOT_STEPS
    for start in range(0, max(length, 1), longest):
        piece = slice(start, start + longest)
        description[:, start : start + longest + 1] = _learn_piece(
            state, levels[:, piece], worn[:, piece], first_step + start
        )
    return description


def _learn_piece(state: Records, levels: Levels, worn: Bools, first_step: Ints) -> Small:
    subjects, length = levels.shape
    rows = np.arange(subjects)[:, None]
    slot_of = (first_step[:, None] % SLOT_STEPS + np.arange(length + 1)) // SLOT_STEPS
    slots = int(slot_of.max(initial=0)) + 1
    cell = (rows * slots + slot_of[:, :-1])[worn]
    weights = (None, levels[worn] < ACTIVE, levels[worn])
    sums = np.stack([np.bincount(cell, w, subjects * slots) for w in weights], axis=-1)
    tallies = sums.reshape(subjects, slots, 3).astype(np.int16)
    tallies[:, 0] += state["tallies"]
    if slots == 1:  # the usual live case: nobody's slot closes
        state["tallies"] = tallies[:, 0]
        return _describe(np.array([state[name] for name in _LINES], np.int16))[:, None]
    lines = _extended_lines(state, tallies[:, :-1])
    closed = slot_of[:, -1]
    state["tallies"] = tallies[rows[:, 0], closed]
    state["slot"] += closed.astype(np.int32)
    moved = np.flatnonzero(closed)
    for name, line in zip(_LINES, lines, strict=True):
        state[name][moved] = line[moved[:, None], closed[moved, None] + np.arange(SLOTS)]
    days = sliding_window_view(lines, SLOTS, axis=-1)
    # Only the slots that some step lies in are described: live, one for most subjects.
    reached = np.arange(slots) <= closed[:, None]
    place = np.cumsum(reached).reshape(reached.shape) - 1
    description: Small = _describe(days[:, reached])[place[rows, slot_of]]
    return description


def _extended_lines(state: Records, tallies: Small) -> Small:
    """The state's lines (lines, subjects, slots), followed by the slots with these tallies."""
    steps, quiet, summed = np.moveaxis(tallies, -1, 0)
    known, divisor = steps >= SLOT_STEPS // 3, np.maximum(steps, 1)
    lines = np.empty((len(_LINES), len(state), SLOTS + steps.shape[1]), np.int16)
    for line, name in zip(lines, _LINES, strict=True):
        line[:, :SLOTS] = state[name]
    habit, days = lines[:2, :, : steps.shape[1]]
    quietness = known * (2 * _FULL * quiet // divisor - _FULL)
    days = np.minimum(days + known, _MEMORY_DAYS)
    lines[:, :, SLOTS:] = (
        # Dividing by one more than the days keeps a habit seen once from looking certain.
        habit + np.rint(known * (quietness - habit) / (days + 1)),
        days,
        quietness,
        known * (1 + summed // (2 * divisor)),
        quietness * habit // _FULL,
    )
    return lines


def _jump_to(state: Records, slot: Ints) -> None:
    """Close the open slot of each subject who is past it, and pass over the empty ones since."""
    rows = np.flatnonzero(state["slot"] != slot)
    if not len(rows):
        return
    lines = _extended_lines(state[rows], state["tallies"][rows, None])[:, :, 1:]
    place = (slot[rows] - state["slot"][rows] - 1)[:, None] + np.arange(SLOTS)
    for name, line in zip(_LINES, lines, strict=True):
        lasting = name in ("habit", "days")
        state[name][rows] = np.take_along_axis(line, place % SLOTS, 1) * (lasting | (place < SLOTS))
    state["slot"][rows] = slot[rows]
    state["tallies"][rows] = 0


def _describe(lines: Small) -> Small:
    """The habit around now; how quiet the last day was, and its range; and how far to trust it."""
    habit, days, quietness, level, agreement = lines
    recent = np.add.reduceat(quietness, _RECENT_EDGES, axis=1)[:, :-1] // _RECENT_SLOTS
    known = (level > 0).sum(axis=1, keepdims=True)
    ranks = np.minimum(SLOTS - known + known * _RANKED_TWENTIETHS // 20, SLOTS - 1)
    columns = [
        habit[:, AROUND_NOW],
        recent,
        2 * np.sort(level, axis=1)[np.arange(len(level))[:, None], ranks] - 40,
        10 * days[:, :1],
        agreement[:, -32:].sum(axis=1, keepdims=True) // 16,
    ]
    return np.concatenate(columns, axis=1, dtype=np.int16)
