"""The words that every package shares: epochs, states and tracks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

Row = TypeVar("Row", bound=tuple[Any, ...])

EPOCH_LENGTHS = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120)
LONGEST_EPOCH = max(EPOCH_LENGTHS)
MAX_COUNT = 1e12
FEATURE_NAME = "[a-z][a-z0-9_]{0,39}"
MAX_FEATURES = 64
SENSORS = ("heart_rate", "light", "temperature")


class State(IntEnum):
    """An epoch's state. On the rest track, SLEEP means resting and WAKE means up.

    Journals store the numbers, so they never change.
    """

    WAKE = 0
    SLEEP = 1
    OFF_WRIST = 2
    MISSING = 3


class SleepStage(IntEnum):
    """What the stage track has in place of `State.SLEEP`."""

    ACTIVE_SLEEP = 4
    QUIET_SLEEP = 5
    REM = 6
    NREM = 7
    LIGHT = 8
    DEEP = 9
    N1 = 10
    N2 = 11
    N3 = 12


STATE_NAMES = tuple(state.name.lower() for state in (*State, *SleepStage))


class Track(IntEnum):
    SLEEP = 0
    REST = 1
    STAGE = 2  # experimental, and off unless asked for; no night or alert reads it


MAIN_TRACKS = (Track.SLEEP, Track.REST)


class Epoch(NamedTuple):
    """One reading of a wearable. `time` is its start, in Unix seconds."""

    time: int
    seconds: int
    count: float | None  # type: ignore[assignment]  # hides tuple.count, which nobody needs
    off_wrist: bool | None = None  # None: the device has no such flag
    marker: bool | None = None
    heart_rate: float | None = None
    light: float | None = None
    temperature: float | None = None  # of the skin, in °C
    features: dict[str, float] | None = None  # derived from raw signals, by name

    def reading(self, channel: str) -> float | None:
        """One of `SENSORS`, or the feature of that name."""
        if channel in SENSORS:
            value: float | None = getattr(self, channel)
            return value
        return self.features.get(channel) if self.features else None


# The fields after `seconds` that hold one plain value.
PLAIN_READINGS = Epoch._fields[2:-1]


def tuples_of(kind: type[Row], *columns: Iterable[Any]) -> Iterator[Row]:
    """`map(kind, *columns)` for a NamedTuple and all its fields, in a third of the time."""
    return map(tuple.__new__, repeat(kind), zip(*columns, strict=False))


def unbroken_runs(epochs: Sequence[Epoch], most: int) -> Iterator[Sequence[Epoch]]:
    """The longest stretches of at most `most` epochs that have one grid and no gap."""
    first, following = 0, None
    for place, epoch in enumerate(epochs):
        if place and ((epoch.time, epoch.seconds) != following or place - first == most):
            yield epochs[first:place]
            first = place
        following = epoch.time + epoch.seconds, epoch.seconds
    if epochs:
        yield epochs[first:]


def feature_columns(epochs: Sequence[Epoch]) -> dict[str, list[float | None]]:
    names = dict.fromkeys(name for epoch in epochs for name in epoch.features or ())
    return {name: [(epoch.features or {}).get(name) for epoch in epochs] for name in names}


def features_by_epoch(
    columns: Mapping[str, Iterable[float | None]],
) -> Iterator[dict[str, float] | None]:
    """The reverse of `feature_columns`. NaN is left out, like None."""
    for row in zip(*columns.values(), strict=True):
        pairs = zip(columns, row, strict=True)
        yield {name: value for name, value in pairs if value is not None and value == value} or None


def jitter_tolerance(epoch_seconds: int) -> int:
    """How many seconds a time stamp may lie off a grid and still belong to it."""
    return epoch_seconds // 6


def snap(time: int, grid_time: int, epoch_seconds: int) -> int | None:
    """The point of the grid through `grid_time` that `time` means, or None if it is off it."""
    half = epoch_seconds // 2
    offset = (time - grid_time + half) % epoch_seconds - half
    return time - offset if abs(offset) <= jitter_tolerance(epoch_seconds) else None
