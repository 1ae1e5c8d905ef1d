"""Cuts samples into epochs, the same way for a file and for messages in any order."""

import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stream_scoring.epochs import Epoch
from stream_scoring.operators import Floats
from stream_scoring.raw.features import measure

MIN_RATE_HZ, MAX_RATE_HZ = 10, 400
MAX_G, MAX_DEGREES_PER_SECOND = 64, 8000
DEFAULT_EPOCH_SECONDS = 30
DECIMALS = 4
# A gap this short between two chunks is clock jitter, and no samples are awaited for it.
JITTER_SECONDS = 0.25

_COLUMNS = 6
# Flags of a sample index. One that both FOLLOWS and PRECEDES a chunk lies in such a gap.
_FOLLOWS, _PRECEDES = 1, 2
_JITTER, _FILLED = 3, 7


class Samples(NamedTuple):
    """Evenly spaced samples: a row of 3 or 6 values for each, NaN where nothing was recorded."""

    start: float
    rate_hz: float
    values: Floats

    def at_rate(self, rate_hz: float) -> "Samples":
        """The nearest sample for each index at another rate."""
        if rate_hz == self.rate_hz:
            return self
        ratio, last = self.rate_hz / rate_hz, len(self.values) - 1
        indices = np.rint(np.arange(max(1, round(len(self.values) / ratio))) * ratio).astype(
            np.int64
        )
        return Samples(self.start, rate_hz, self.values[np.minimum(indices, last)])


class Grid(NamedTuple):
    """Epochs begin at the whole second of `origin`, the time of a device's first sample."""

    origin: float
    rate_hz: float
    epoch_seconds: int

    @property
    def anchor(self) -> int:
        # A time up to 2 ms before a whole second is rounded up to it.
        return math.floor(self.origin + 0.002)

    def index_of(self, time: float) -> int:
        lead = round((self.origin - self.anchor) * self.rate_hz)
        return round((time - self.origin) * self.rate_hz) + lead

    def first_index(self, number: int) -> int:
        return math.ceil(round(number * self.epoch_seconds * self.rate_hz, 3))

    def time_of(self, number: int) -> int:
        return self.anchor + number * self.epoch_seconds

    def epochs_touched(self, samples: Samples) -> range:
        """The numbers of the epochs that the samples, or the jitter around them, reach into."""
        first, margin = self.index_of(samples.start), round(JITTER_SECONDS * self.rate_hz)
        low, high = (
            math.floor(round(index / (self.epoch_seconds * self.rate_hz), 9))
            for index in (first - margin, first + len(samples.values) + margin - 1)
        )
        return range(low, high + 1)


@dataclass
class OpenEpoch:
    """An epoch whose samples are coming in. The first sample for an index is kept."""

    values: NDArray[np.float32]
    flags: NDArray[np.uint8]

    @classmethod
    def empty(cls, grid: Grid, number: int) -> Self:
        size = grid.first_index(number + 1) - grid.first_index(number)
        epoch = cls(np.full((size, _COLUMNS), np.nan, np.float32), np.zeros(size, np.uint8))
        if number == 0:
            epoch.flags[: grid.index_of(grid.origin)] = _JITTER
        return epoch

    def add(self, grid: Grid, number: int, samples: Samples) -> None:
        first = grid.index_of(samples.start) - grid.first_index(number)
        end, margin = first + len(samples.values), round(JITTER_SECONDS * grid.rate_hz)
        self.flags[max(0, first - margin) : max(0, first)] |= _PRECEDES
        self.flags[max(0, end) : max(0, end + margin)] |= _FOLLOWS
        indices = np.arange(max(0, first), min(len(self.flags), end))
        indices = indices[self.flags[indices] != _FILLED]
        # Rounded, so that a file's samples and their JSON text are the same samples.
        new = samples.values[indices - first].round(DECIMALS)
        self.values[indices, : new.shape[1]] = new
        self.flags[indices] = _FILLED

    @property
    def is_complete(self) -> bool:
        return bool((self.flags >= _JITTER).all())

    @property
    def share_filled(self) -> float:
        return float((self.flags == _FILLED).mean())

    def finish(self, time: int, seconds: int, rate_hz: float) -> Epoch:
        measured = measure(self.values.astype(np.float64), seconds, rate_hz)
        count, features = measured or (None, None)
        return Epoch(time, seconds, count, features=features)

    def packed(self) -> bytes:
        return zlib.compress(self.values.astype("<f4").tobytes() + self.flags.tobytes(), 1)

    @classmethod
    def unpacked(cls, data: bytes) -> Self:
        data = zlib.decompress(data)
        size = len(data) // (4 * _COLUMNS + 1)
        values = np.frombuffer(data, "<f4", size * _COLUMNS).reshape(size, _COLUMNS)
        return cls(values.astype(np.float32), np.frombuffer(data[-size:], np.uint8).copy())


def whole_epochs(samples: Samples, epoch_seconds: int) -> Iterator[Epoch]:
    """The epochs of a whole recording."""
    return epochs_of_chunks([samples], epoch_seconds)


def epochs_of_chunks(chunks: Iterable[Samples], epoch_seconds: int) -> Iterator[Epoch]:
    """The epochs of a recording whose chunks come in order of time. Gaps give missing epochs."""
    grid, current, epoch = None, 0, None
    for chunk in chunks:
        grid = grid or Grid(chunk.start, chunk.rate_hz, epoch_seconds)
        first = grid.index_of(chunk.start)
        for number in grid.epochs_touched(chunk):
            own = range(grid.first_index(number), grid.first_index(number + 1))
            if max(own.start, first) >= min(own.stop, first + len(chunk.values)):
                continue  # only the jitter margin reaches it
            if epoch and number > current:
                yield epoch.finish(grid.time_of(current), epoch_seconds, grid.rate_hz)
                for missing in range(current + 1, number):
                    yield Epoch(grid.time_of(missing), epoch_seconds, None)
                epoch = None
            current, epoch = number, epoch or OpenEpoch.empty(grid, number)
            epoch.add(grid, number, chunk)
    if grid and epoch:
        yield epoch.finish(grid.time_of(current), epoch_seconds, grid.rate_hz)


def padded_to_an_epoch(samples: Samples, epoch_seconds: int) -> Samples:
    """With missing samples up to the end of the last epoch, which closes it for a live service."""
    grid = Grid(samples.start, samples.rate_hz, epoch_seconds)
    end = grid.index_of(samples.start) + len(samples.values)
    ends = (grid.first_index(number + 1) for number in grid.epochs_touched(samples))
    padding = np.full((next(e for e in ends if e >= end) - end, samples.values.shape[1]), np.nan)
    return samples._replace(values=np.concatenate([samples.values, padding]))
