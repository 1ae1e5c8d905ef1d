"""Turns epochs into the arrays that pipelines take."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from stream_scoring.engine.tracks import UNFLAGGED, WORN, Codes
from stream_scoring.epochs import SENSORS, Epoch, State
from stream_scoring.operators import Floats


def field_of(epochs: Sequence[Epoch], name: str) -> Floats:
    """NaN stands for None."""
    return floats_of(list(map(attrgetter(name), epochs)))


def channel_of(epochs: Sequence[Epoch], name: str) -> Floats:
    """Each epoch's `reading` of that name."""
    if name in SENSORS:
        return field_of(epochs, name)
    return floats_of([epoch.reading(name) for epoch in epochs])


def floats_of(values: Sequence[float | None]) -> Floats:
    # Most devices lack most readings, and numpy is slow to convert None.
    if values and values[0] is None and values.count(None) == len(values):
        return np.full(len(values), np.nan)
    return np.array(values, np.float64)


def flags_of(counts: Floats, off_wrist: Floats) -> Codes:
    flags = np.full(counts.shape, UNFLAGGED, np.int8)
    flags[off_wrist == 0] = WORN
    flags[np.isnan(counts)] = State.MISSING
    flags[off_wrist == 1] = State.OFF_WRIST
    return flags
