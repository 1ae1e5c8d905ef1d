"""The words that every package shares: epochs, states and tracks."""

from enum import IntEnum
from typing import NamedTuple

EPOCH_LENGTHS = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120)
MAX_COUNT = 1e12


class State(IntEnum):
    """An epoch's state. On the rest track, SLEEP means resting and WAKE means up.

    The numbers are stored in journals, so they never change.
    """

    WAKE = 0
    SLEEP = 1
    OFF_WRIST = 2
    MISSING = 3


STATE_NAMES = tuple(state.name.lower() for state in State)


class Track(IntEnum):
    SLEEP = 0
    REST = 1


class Epoch(NamedTuple):
    """One reading of a wearable. `time` is its start, in Unix seconds."""

    time: int
    seconds: int
    count: float | None  # type: ignore[assignment]  # hides tuple.count, which nobody needs
    off_wrist: bool | None = None  # None: the device has no such flag
    marker: bool | None = None
    heart_rate: float | None = None
    light: float | None = None


def jitter_tolerance(epoch_seconds: int) -> int:
    """How many seconds a time stamp may lie off a grid and still belong to it."""
    return epoch_seconds // 6


def snap(time: int, grid_time: int, epoch_seconds: int) -> int | None:
    """The point of the grid through `grid_time` that `time` means, or None if it is off it."""
    half = epoch_seconds // 2
    offset = (time - grid_time + half) % epoch_seconds - half
    return time - offset if abs(offset) <= jitter_tolerance(epoch_seconds) else None
