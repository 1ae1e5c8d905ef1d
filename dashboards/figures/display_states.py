"""Merges the sleep and rest tracks into one state, for plots that show only one."""

from enum import IntEnum

import numpy as np

from stream_scoring.daily.minutes import Minutes, States
from stream_scoring.daily.spans import asleep, resting, up, worn
from stream_scoring.epochs import State

BIN_MINUTES = 5


class DisplayState(IntEnum):
    UP = 0
    REST = 1  # resting but awake, or scored asleep outside any rest
    SLEEP = 2
    OFF_WRIST = 3
    MISSING = 4


def display_states(minutes: Minutes) -> States:
    return np.select(
        [
            asleep(minutes) & ~up(minutes),
            asleep(minutes) | resting(minutes),
            worn(minutes),
            minutes.sleep == State.OFF_WRIST,
        ],
        [DisplayState.SLEEP, DisplayState.REST, DisplayState.UP, DisplayState.OFF_WRIST],
        DisplayState.MISSING,
    ).astype(np.int8)


def binned_states(minutes: Minutes) -> States:
    """The commonest state of each five minutes. A tie goes to the more wakeful."""
    bins = -(-len(minutes) // BIN_MINUTES)
    votes = np.arange(len(minutes)) // BIN_MINUTES * len(DisplayState) + display_states(minutes)
    table = np.bincount(votes, minlength=bins * len(DisplayState)).reshape(bins, len(DisplayState))
    return np.asarray(table.argmax(axis=1), np.int8)
