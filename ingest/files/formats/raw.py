"""Raw acceleration: a table of times and three axes, or the runs of Borazio et al.'s logger."""

import io
import math
import re
from tokenize import TokenError

import numpy as np

from ingest.files.cells import sensor_value
from ingest.files.columns import HEADINGS, drop_units
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import Header, Table, find_header, read_table
from ingest.files.timestamps import Timestamps, read_timestamps
from stream_scoring.epochs import EPOCH_LENGTHS, feature_columns
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats
from stream_scoring.raw import samples as raw
from stream_scoring.raw.samples import Samples
from stream_scoring.raw.stillness import with_time_since_movement

MAX_SAMPLES = 30_000_000  # gaps included: three days at 100 Hz

_ACCELERATION = {
    axis: (
        axis,
        *(f"{word} {axis}" for word in ("acc", "accel", "acceleration", "accelerometer", "a")),
    )
    for axis in "xyz"
}
_GYROSCOPE = {
    f"g{axis}": tuple(f"{word} {axis}" for word in ("g", "gyr", "gyro", "gyroscope"))
    for axis in "xyz"
}
_UNITS = {"g": 1.0, "m/s²": 9.80665, "mg": 1000.0}
_FRACTION = re.compile(r"(:\d\d)[.,](\d+)")
_RUN_FIELDS = {"t", "d", "x", "y", "z"}
_LAST_MILLISECOND = 7e12
_DAYS_BEFORE_1970 = 719_163
_ASLEEP_BY_GT = {6: 0.0, **dict.fromkeys((1, 2, 3, 5, 7), 1.0)}


def find_raw_header(text: str) -> Header | None:
    """A table that has counts as well is read for those."""
    names = {name: HEADINGS[name] for name in ("time", "date", "count")}
    header = find_header(
        text, names | _ACCELERATION | _GYROSCOPE, lambda places: {"time", *"xyz"} <= set(places)
    )
    return None if header is None or "count" in header.places else header


def read_raw_table(text: str, header: Header, options: FileOptions) -> Readings:
    table = read_table(text, header)
    drop_units(table)
    axes = [*_ACCELERATION, *(_GYROSCOPE if set(_GYROSCOPE) <= set(table.columns) else ())]
    values = np.array([table.parse(axis, sensor_value) for axis in axes]).T
    times, offset = _times(table, options)
    times, rows = np.unique(times, return_index=True)
    steps = np.diff(times)
    if not len(steps):
        raise InputError("has only one sample")
    rate_hz = _rate(float(steps[steps < 2 * np.median(steps)].mean()))
    notes = _to_g(values)
    places = np.rint((times - times[0]) * rate_hz)
    spaced = _evenly_spaced(places, np.ones(len(places)), values[rows], rate_hz)
    readings = _readings(Samples(float(times[0]), rate_hz, spaced), offset, options)
    readings.notes += notes
    return readings


def read_runs(data: bytes, options: FileOptions, *, labels: bool) -> Readings:
    """A NumPy file with a row for each run of equal samples at 100 Hz, on the local clock."""
    try:
        runs = np.load(io.BytesIO(data), allow_pickle=False, max_header_size=2000).ravel()
        if not len(runs) or not set(runs.dtype.names or ()) >= _RUN_FIELDS:
            raise ValueError
        days, lengths = runs["t"].astype(np.float64), runs["d"].astype(np.float64)
        values = (np.column_stack([runs[axis] for axis in "xyz"]).astype(np.float64) - 128) / 32
    except (ValueError, TypeError, EOFError, MemoryError, SyntaxError, TokenError):
        raise InputError(
            "is cut short, or is a NumPy file without the fields t, d, x, y, z"
        ) from None
    if not ((days > _DAYS_BEFORE_1970) & (days < 800_000) & (lengths >= 0)).all():
        raise InputError("has a time or a run's length that cannot be right")
    # The logger's sampling drifts, so its times are trusted over its counts of samples.
    places = np.maximum.accumulate(np.rint((days - days[0]) * 8_640_000))
    start = round(float(days[0] - _DAYS_BEFORE_1970) * 86_400, 2)
    samples = Samples(start, 100, _evenly_spaced(places, lengths, values, 100, hold_seconds=1))
    readings = _readings(samples, math.nan, options)
    if labels and "gt" in (runs.dtype.names or ()):
        middles = (np.arange(len(readings.values["count"])) + 0.5) * (readings.epoch_seconds or 0)
        codes = runs["gt"][np.searchsorted(places, middles * 100, side="right") - 1]
        readings.labels["sleep"] = np.array(
            [_ASLEEP_BY_GT.get(int(code), np.nan) for code in codes]
        )
    return readings


def _times(table: Table, options: FileOptions) -> tuple[Floats, float]:
    """Seconds on the first row's clock, and that clock's UTC offset if the file gives it."""
    cells = table.columns["time"]
    if ":" not in cells[0]:
        times = np.array(table.parse("time", lambda cell: sensor_value(cell, _LAST_MILLISECOND)))
        if np.isnan(times).any():
            raise table.fault("time", int(np.isnan(times).argmax()), "is empty")
        if times.min() > 1e8:
            return times / (1000 if times.min() > 1e11 else 1), 0
        if not options.start:
            raise InputError("has times that count from its start; give that with --start")
        return times - times.min(), math.nan
    if "date" in table.columns and ":" in cells[0][:3]:
        cells[:] = map(" ".join, zip(table.columns["date"], cells, strict=True))
    fractions = np.array([float(f"0.{m[2]}") if (m := _FRACTION.search(c)) else 0 for c in cells])
    # Each second's stamp is read once, not once for every sample in it.
    first_lines: dict[str, int] = {}
    wholes = [_FRACTION.sub(r"\1", cell) for cell in cells]
    for whole, line in zip(wholes, table.lines, strict=True):
        first_lines.setdefault(whole, line)
    distinct = Table({"time": list(first_lines)}, list(first_lines.values()))
    wall, offsets = read_timestamps(distinct, "time", options.date_order)
    seconds = dict(
        zip(first_lines, (wall - np.nan_to_num(offsets - offsets[0])).tolist(), strict=True)
    )
    if not fractions.any() and len(cells) > 2 * len(seconds):
        raise InputError("has times without fractions of a second, as a spreadsheet saves them")
    return np.array([seconds[whole] for whole in wholes]) + fractions, float(offsets[0])


def _rate(step_seconds: float) -> float:
    rate_hz = round(1 / step_seconds, 1)
    if not raw.MIN_RATE_HZ <= rate_hz <= raw.MAX_RATE_HZ:
        raise InputError(
            f"has {rate_hz:g} samples a second; raw acceleration needs "
            f"{raw.MIN_RATE_HZ} to {raw.MAX_RATE_HZ}"
        )
    return rate_hz


def _to_g(values: Floats) -> list[str]:
    """Convert in place. The median magnitude is gravity, which gives the unit."""
    magnitudes = np.hypot.reduce(values[:, :3], axis=1)
    magnitudes = magnitudes[~np.isnan(magnitudes)]
    gravity = float(np.median(magnitudes)) if len(magnitudes) else 0
    unit = next((unit for unit, size in _UNITS.items() if 0.5 < gravity / size < 2), None)
    if unit is None:
        raise InputError(f"shows gravity as {gravity:.3g}; give x, y and z in g, m/s² or mg")
    values[:, :3] /= _UNITS[unit]
    limits = np.array([raw.MAX_G] * 3 + [raw.MAX_DEGREES_PER_SECOND] * 3)[: values.shape[1]]
    if (np.abs(values) > limits).any():
        raise InputError(f"has a sample beyond {raw.MAX_G} g or {raw.MAX_DEGREES_PER_SECOND}°/s")
    return [] if unit == "g" else [f"its acceleration is read as {unit}"]


def _evenly_spaced(
    places: Floats,
    lengths: Floats,
    values: Floats,
    rate_hz: float,
    hold_seconds: float = raw.JITTER_SECONDS,
) -> Floats:
    """A row for every sample index. Each row repeats until the next, except across a gap."""
    if places[-1] + lengths[-1] > MAX_SAMPLES:
        raise InputError(f"spans more than the limit of {MAX_SAMPLES:,} samples; split it")
    room = np.diff(places, append=places[-1] + lengths[-1])
    held = np.where(room <= lengths + hold_seconds * rate_hz, room, lengths)
    rows = np.stack([values, np.full_like(values, np.nan)], axis=1).reshape(-1, values.shape[1])
    return np.repeat(rows, np.column_stack([held, room - held]).ravel().astype(np.int64), axis=0)


def _readings(samples: Samples, offset: float, options: FileOptions) -> Readings:
    """`samples.start` is on the file's own clock."""
    seconds = options.epoch_seconds or raw.DEFAULT_EPOCH_SECONDS
    if seconds not in EPOCH_LENGTHS:
        raise InputError("--epoch-seconds must divide 60, or be 120")
    if options.count_column:
        raise InputError(
            "is raw acceleration, so --count-column does not apply until it is converted"
        )
    if options.start:
        samples = samples._replace(start=0)
    epochs, _ = with_time_since_movement(raw.whole_epochs(samples, seconds), 0)
    if not epochs:
        raise InputError("has no samples")
    return Readings(
        {"count": np.array([epoch.count for epoch in epochs], np.float64)},
        features={
            name: np.array(cells, np.float64) for name, cells in feature_columns(epochs).items()
        },
        start=Timestamps(np.array([epochs[0].time]), np.array([offset], np.float64)),
        epoch_seconds=seconds,
        samples=samples._replace(start=samples.start - epochs[0].time),
    )
