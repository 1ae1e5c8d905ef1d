"""From blocks of raw acceleration to epochs, with only one block in memory at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.limits import MAX_KEPT_SAMPLES, MAX_RAW_EPOCHS
from ingest.files.options import FileOptions
from ingest.files.readings import Readings, offsets_of
from ingest.files.timestamps import Timestamps
from stream_scoring.epochs import EPOCH_LENGTHS, feature_columns
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats
from stream_scoring.raw import samples as raw
from stream_scoring.raw.samples import Grid, Samples
from stream_scoring.raw.stillness import with_time_since_movement

_UNITS = {"g": 1.0, "m/s²": 9.80665, "mg": 1000.0}
_CHUNK_SAMPLES = 500_000


class Block(NamedTuple):
    """Samples as a file holds them, with times in seconds on the device's clock."""

    times: Floats
    values: Floats  # x, y and z, then any gyroscope's
    channels: Mapping[str, tuple[Floats, Floats]] = {}  # times and values, by field of Epoch
    utc_offset: float = math.nan


def read_blocks(
    blocks: Iterable[Block],
    options: FileOptions,
    zone: ZoneInfo | None,
    rate_hz: float | None = None,
    stated_offset: int | None = None,
    *,
    keep_samples: bool = False,
) -> Readings:
    """The first samples give the unit, and the rate unless a header has stated it."""
    seconds = epoch_seconds(options)
    blocks = iter(blocks)
    first = next(blocks, None)
    if first is None:
        raise InputError("has no samples")
    rate_hz = _checked_rate(rate_hz or _measured_rate(first.times))
    unit: str | None = None
    origin = float(first.times.min())
    grid, offset = Grid(0 if options.start else origin, rate_hz, seconds), first.utc_offset
    if not options.start:  # a missing --timezone is refused now, and not after minutes of reading
        start = Timestamps(np.array([grid.anchor]), np.array([offset]))
        offsets_of(start, Readings({}, utc_offset=stated_offset), zone, options)
    channels, spacer = _ChannelMeans(seconds), _Spacer(grid)
    kept: list[Samples] | None = [] if keep_samples else None

    def chunks(blocks: Iterable[Block]) -> Iterator[Samples]:
        nonlocal unit
        for block in blocks:
            unit = unit or _unit(block.values)
            if block.times.max() - origin >= MAX_RAW_EPOCHS * seconds:
                raise InputError(
                    f"spans more than the limit of {MAX_RAW_EPOCHS:,} epochs of raw acceleration; "
                    "is a date wrong?"
                )
            channels.add(block, origin - grid.origin + grid.anchor)
            yield from spacer.add(block.times - origin, _in_g(block.values, unit))
        yield from spacer.close()

    def keep(chunk: Samples) -> Samples:
        nonlocal kept
        if kept is not None:
            kept.append(chunk)
            if grid.index_of(chunk.start) + len(chunk.values) > MAX_KEPT_SAMPLES:
                kept = None
        return chunk

    readings = epoch_readings(map(keep, chunks(chain([first], blocks))), seconds, offset)
    if unit is None:
        raise InputError("has no samples")
    readings.values |= channels.means(len(readings.values["count"]))
    readings.utc_offset = stated_offset
    if kept:
        readings.samples = _joined(kept)._replace(start=grid.origin - grid.anchor)
    if unit != "g":
        readings.notes.append(f"its acceleration is read as {unit}")
    if spacer.dropped > 60 * rate_hz:
        readings.notes.append(
            f"{spacer.dropped:,} samples repeat or precede earlier times, and are left out; "
            "was the clock put back?"
        )
    return readings


def epoch_seconds(options: FileOptions) -> int:
    seconds = options.epoch_seconds or raw.DEFAULT_EPOCH_SECONDS
    if seconds not in EPOCH_LENGTHS:
        raise InputError("--epoch-seconds must divide 60, or be 120")
    if options.count_column:
        raise InputError(
            "is raw acceleration, so --count-column does not apply until it is converted"
        )
    return seconds


def epoch_readings(chunks: Iterable[Samples], seconds: int, utc_offset: float) -> Readings:
    """`chunks` are in order of time, on the file's own clock."""
    epochs, _ = with_time_since_movement(raw.epochs_of_chunks(chunks, seconds), 0)
    if not epochs:
        raise InputError("has no samples")
    return Readings(
        {"count": np.array([epoch.count for epoch in epochs], np.float64)},
        features={
            name: np.array(cells, np.float64) for name, cells in feature_columns(epochs).items()
        },
        start=Timestamps(np.array([epochs[0].time]), np.array([utc_offset], np.float64)),
        epoch_seconds=seconds,
    )


def repeat_rows(values: Floats, indices: Floats, lengths: Floats, hold: float) -> Floats:
    """A row for each sample index from the first to the last, which ends the one before it.

    A row fills its length, and lasts until the next unless that leaves more than `hold` to fill.
    """
    room = np.diff(indices)
    held = np.where(room <= lengths + hold, room, lengths)
    rows = np.stack([values, np.full_like(values, np.nan)], axis=1).reshape(-1, values.shape[1])
    return np.repeat(rows, np.column_stack([held, room - held]).ravel().astype(np.int64), axis=0)


class _Spacer:
    """Puts samples on an even grid. The last one waits for the next block, which ends it."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._last: tuple[Floats, Floats] | None = None
        self.dropped = 0

    def add(self, elapsed: Floats, values: Floats) -> Iterator[Samples]:
        size = len(elapsed)
        elapsed, rows = np.unique(elapsed, return_index=True)
        values = values[rows]
        if self._last:
            later = elapsed > self._last[0][0]
            elapsed = np.concatenate([self._last[0], elapsed[later]])
            values = np.concatenate([self._last[1], values[later]])
            size += 1
        self.dropped += size - len(elapsed)
        self._last = elapsed[-1:], values[-1:]
        yield from self._chunks(np.rint(elapsed * self._grid.rate_hz), values[:-1])

    def close(self) -> Iterator[Samples]:
        assert self._last
        index = np.rint(self._last[0] * self._grid.rate_hz)
        yield from self._chunks(np.append(index, index + 1), self._last[1])

    def _chunks(self, indices: Floats, values: Floats) -> Iterator[Samples]:
        """A long gap lies between two chunks, so that it takes no memory."""
        origin, rate_hz, _ = self._grid
        hold = raw.JITTER_SECONDS * rate_hz
        firsts = np.flatnonzero(np.diff(indices[:-1] // _CHUNK_SAMPLES, prepend=-1)).tolist()
        for first, end in zip(firsts, [*firsts[1:], len(values)], strict=False):
            own = indices[first : end + 1].copy()
            own[-1] = min(own[-1], own[-2] + math.floor(hold) + 2)
            rows = repeat_rows(values[first:end], own, np.ones(end - first), hold)
            if len(rows):
                yield Samples(origin + float(own[0]) / rate_hz, rate_hz, rows)


class _ChannelMeans:
    """Each epoch's mean of light and temperature, and the share of it with the button down."""

    def __init__(self, seconds: int) -> None:
        self._seconds = seconds
        self._sums: dict[str, Floats] = {}

    def add(self, block: Block, first_epoch: float) -> None:
        for name, (times, values) in block.channels.items():
            numbers = (times - first_epoch) // self._seconds
            known = np.isfinite(values) & (numbers >= 0) & (numbers <= MAX_RAW_EPOCHS)
            sums = self._sums.setdefault(name, np.zeros((2, MAX_RAW_EPOCHS + 2)))
            for row, weights in zip(sums, (values[known], None), strict=True):
                added = np.bincount(numbers[known].astype(np.int64), weights)
                row[: len(added)] += added

    def means(self, epochs: int) -> dict[str, Floats]:
        with np.errstate(invalid="ignore"):
            means = {name: (sums[0] / sums[1])[:epochs] for name, sums in self._sums.items()}
        return {name: rows if name == "marker" else rows.round(2) for name, rows in means.items()}


def _joined(chunks: list[Samples]) -> Samples:
    start, rate_hz, values = chunks[0]
    firsts = [round((chunk.start - start) * rate_hz) for chunk in chunks]
    joined = np.full((firsts[-1] + len(chunks[-1].values), values.shape[1]), np.nan)
    for first, chunk in zip(firsts, chunks, strict=True):
        joined[first : first + len(chunk.values)] = chunk.values
    return Samples(start, rate_hz, joined)


def _measured_rate(times: Floats) -> float:
    steps = np.diff(np.unique(times))
    if not len(steps):
        raise InputError("has only one sample")
    rate_hz = 1 / float(steps[steps < 2 * np.median(steps)].mean())
    return round(rate_hz, 1) or rate_hz


def _checked_rate(rate_hz: float) -> float:
    if not raw.MIN_RATE_HZ <= rate_hz <= raw.MAX_RATE_HZ:
        raise InputError(
            f"has {rate_hz:.4g} samples a second; raw acceleration needs "
            f"{raw.MIN_RATE_HZ} to {raw.MAX_RATE_HZ}"
        )
    return rate_hz


def _unit(values: Floats) -> str | None:
    """The median magnitude is gravity, which gives the unit."""
    magnitudes = np.hypot.reduce(values[:, :3], axis=1)
    magnitudes = magnitudes[~np.isnan(magnitudes)]
    if not len(magnitudes):
        return None
    gravity = float(np.median(magnitudes))
    unit = next((unit for unit, size in _UNITS.items() if 0.5 < gravity / size < 2), None)
    if unit is None:
        raise InputError(f"shows gravity as {gravity:.3g}; give x, y and z in g, m/s² or mg")
    return unit


def _in_g(values: Floats, unit: str | None) -> Floats:
    axes = values.shape[1]
    in_g: Floats = values / np.array([_UNITS[unit or "g"]] * 3 + [1] * 3)[:axes]
    limits = np.array([raw.MAX_G] * 3 + [raw.MAX_DEGREES_PER_SECOND] * 3)[:axes]
    if (np.abs(in_g) > limits).any():
        raise InputError(f"has a sample beyond {raw.MAX_G} g or {raw.MAX_DEGREES_PER_SECOND}°/s")
    return in_g
