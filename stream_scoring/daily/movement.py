"""Movement and stillness, judged from the counts alone, so that no scorer can hide them."""

from typing import NamedTuple

import numpy as np

from stream_scoring.daily.spans import runs
from stream_scoring.operators import Bools, Floats

MAD_TO_SD = 1.4826
_FLOOR_READINGS = 60
_MIN_READINGS = 15
_STEADY_SPREAD = 0.2  # of the level; a moving wrist varies far more
_NOISE_SPREADS = 4.0
_MIN_NOISE = 0.2  # of the level, since an hour of readings can understate the spread
_SLIGHT = 0.02  # of the peak count
# In stray counts. Noise hides a sleeper's slight movements, so one that shows says more.
_CLEAR_WEIGHT, _ABOVE_NOISE_WEIGHT = 1.6, 2.0
_MAX_UNSEEN_SHARE = 0.25


class NoiseFloor(NamedTuple):
    """What a device counts when it lies still: `level`, give or take `noise`."""

    level: float = 0.0
    noise: float = 0.0


def noise_floor(readings: Floats, peak: float) -> NoiseFloor | None:
    """The floor, if the last hour of readings lies on it. `peak` is the device's highest count."""
    last = readings[~np.isnan(readings)][-_FLOOR_READINGS:]
    if len(last) < _MIN_READINGS:
        return None
    level = float(np.median(last))
    spread = MAD_TO_SD * float(np.median(np.abs(last - level)))
    if spread > _STEADY_SPREAD * level or level > peak / 2:
        return None
    return NoiseFloor(level, max(_NOISE_SPREADS * spread, _MIN_NOISE * level, min(1, level / 4)))


def above_floor(counts: Floats) -> Floats:
    """A day's counts, less the lowest floor that any hour of them shows."""
    if np.any(counts == 0) and np.mean(counts == 0) > 0.1:
        return counts
    peak = float(np.nanmax(counts, initial=0))
    hours = (counts[at : at + _FLOOR_READINGS] for at in range(0, len(counts), _FLOOR_READINGS))
    floor = min(filter(None, (noise_floor(hour, peak) for hour in hours)), default=NoiseFloor())
    return np.where(counts <= floor.level + floor.noise, 0.0, counts - floor.level)


def longest_unchanging(counts: Floats) -> int:
    """The longest run of minutes with one and the same count."""
    return max((run.minutes + 1 for run in runs(counts[1:] == counts[:-1], 0)), default=0)


def _movement(readings: Floats, peak: float) -> Floats:
    """The weight of each reading as a movement: 0 if it is within the noise, or missing."""
    floor = noise_floor(readings, peak) or NoiseFloor()
    size = np.abs(readings - floor.level)
    weight = np.where(size > _SLIGHT * peak, _CLEAR_WEIGHT, 1.0)
    return np.where(size > floor.noise, _ABOVE_NOISE_WEIGHT if floor.level else weight, 0.0)


def moving(readings: Floats, peak: float) -> Bools:
    """No minute, if there are too few readings to tell a noise floor from movement."""
    is_known = np.count_nonzero(~np.isnan(readings)) >= _MIN_READINGS
    return (_movement(readings, peak) > 0) & is_known


def still_minutes(readings: Floats, peak: float, strays: int) -> int:
    """For how long the last readings have been still. Short gaps in them count as still.

    A knock on the bed does not end stillness: it may hold `strays` slight counts."""
    weight = _movement(readings, peak)[::-1]
    length = int(np.searchsorted(weight.cumsum(), strays, side="right"))
    seen = np.count_nonzero(~np.isnan(readings[::-1][:length]))
    return min(length, int(seen / (1 - _MAX_UNSEEN_SHARE)))
