"""Movement and stillness, judged from the counts alone, so that no scorer can hide them."""

from typing import NamedTuple

import numpy as np

from stream_scoring.daily.spans import run_edges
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
    if (level := _median(last)) == 0:  # as most devices count, and then without noise
        return NoiseFloor()
    spread = MAD_TO_SD * _median(np.abs(last - level))
    if spread > _STEADY_SPREAD * level or level > peak / 2:
        return None
    return NoiseFloor(level, max(_NOISE_SPREADS * spread, _MIN_NOISE * level, min(1, level / 4)))


def _median(values: Floats) -> float:
    """As `np.median` gives it, which takes ten times as long over so few values."""
    ordered, size = np.sort(values), len(values)
    return (ordered.item((size - 1) // 2) + ordered.item(size // 2)) / 2


def above_floor(counts: Floats) -> Floats:
    """A day's counts, less the lowest floor that any hour of them shows."""
    if np.count_nonzero(counts == 0) / max(1, len(counts)) > 0.1:
        return counts
    peak = float(np.fmax.reduce(counts, initial=0))
    hours = (counts[at : at + _FLOOR_READINGS] for at in range(0, len(counts), _FLOOR_READINGS))
    floor = min(filter(None, (noise_floor(hour, peak) for hour in hours)), default=NoiseFloor())
    return np.where(counts <= floor.level + floor.noise, 0.0, counts - floor.level)


def longest_unchanging(counts: Floats) -> int:
    """The longest run of minutes with one and the same count."""
    edges = run_edges(counts[1:] == counts[:-1])
    return int((edges[1::2] - edges[::2]).max()) + 1 if len(edges) else 0


class Movement:
    """The movements in some readings. `peak` is the device's highest count."""

    def __init__(self, readings: Floats, peak: float) -> None:
        floor = noise_floor(readings, peak) or NoiseFloor()
        # A reading that is within the noise, or missing, weighs nothing.
        if floor.level:
            self._weights = (np.abs(readings - floor.level) > floor.noise) * _ABOVE_NOISE_WEIGHT
        else:
            self._weights = np.where(readings > _SLIGHT * peak, _CLEAR_WEIGHT, readings > 0)
        self._weight_since = self._weights[::-1].cumsum()
        self._is_seen = ~np.isnan(readings)

    def moving(self) -> Bools:
        """No minute, if there are too few readings to tell a noise floor from movement."""
        is_known = bool(np.count_nonzero(self._is_seen) >= _MIN_READINGS)
        moves: Bools = (self._weights > 0) & is_known
        return moves

    def still_minutes(self, strays: int) -> int:
        """For how long the last readings have been still. Short gaps in them count as still.

        A knock on the bed does not end stillness: it may hold `strays` slight counts."""
        length = int(self._weight_since.searchsorted(strays, side="right"))
        seen = int(np.count_nonzero(self._is_seen[len(self._is_seen) - length :]))
        return min(length, int(seen / (1 - _MAX_UNSEEN_SHARE)))
