"""What every format's reader returns, and how that becomes a recording."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.clock import clock_offsets, format_wall, is_skipped, offset_at
from ingest.files.grid import LENGTH_RULE, Layout, lay_out
from ingest.files.limits import MAX_EPOCHS
from ingest.files.options import ClockKind, FileOptions
from ingest.files.timestamps import DAY, Timestamps, read_timestamp
from stream_scoring.epochs import EPOCH_LENGTHS, PLAIN_READINGS, Epoch, features_by_epoch, tuples_of
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, Ints
from stream_scoring.raw.samples import Samples

_FLAGS = ("off_wrist", "marker")
_NO_HEART_RATE = 254  # bands write this, 255 or 0 for no reading


@dataclass
class Readings:
    """A file's rows, in its own order. Rows without `stamps` follow each other from `start`."""

    values: dict[str, Floats]  # by the fields of Epoch; NaN where unknown
    labels: dict[str, Floats] = field(default_factory=dict)
    features: dict[str, Floats] = field(default_factory=dict)
    samples: Samples | None = None  # their start counts from the first row's time
    stamps: Timestamps | None = None
    start: Timestamps | None = None
    positions: Floats | None = None  # without `stamps`, numbers in any unit that show the gaps
    epoch_seconds: int | None = None  # as the header states it
    utc_offset: int | None = None  # as the header states it
    default_clock: ClockKind = "ignores-dst"
    is_local_time: bool = False  # always follows daylight saving, and pads the skipped hour
    options_used: set[str] = field(default_factory=set)  # of `time_column` and `wearer`
    notes: list[str] = field(default_factory=list)  # what the user should know of the file


def make_recording(
    readings: Readings, zone: ZoneInfo | None, options: FileOptions, *, for_scoring: bool
) -> Recording:
    seconds = options.epoch_seconds or readings.epoch_seconds
    if not len(readings.values["count"]):
        raise InputError("has a header but no epochs")
    check_options_used(readings, options)
    if (rates := readings.values.get("heart_rate")) is not None:
        readings.values["heart_rate"] = np.where(
            (rates > 0) & (rates < _NO_HEART_RATE), rates, np.nan
        )
    if readings.is_local_time and readings.stamps and zone and not options.clock:
        real = ~is_skipped(readings.stamps.wall, zone)
        if real.any():
            readings.values = {name: rows[real] for name, rows in readings.values.items()}
            readings.stamps = Timestamps(readings.stamps.wall[real], readings.stamps.offset[real])
        options = replace(options, clock="follows-dst")
    if seconds is not None and not (
        seconds in EPOCH_LENGTHS if for_scoring else 0 < seconds <= 3600
    ):
        raise InputError(f"has epochs of {seconds} s; {LENGTH_RULE}")
    if readings.stamps is None:
        times, offsets = _times_from_start(readings, zone, options, seconds)
    elif options.start:
        raise InputError("has a time in every row, so --start does not apply")
    else:
        wall = _with_seconds(readings.stamps.wall, readings.values["count"], seconds)
        offsets = offsets_of(Timestamps(wall, readings.stamps.offset), readings, zone, options)
        times = wall - offsets
        seconds = _forced_epoch_length(times, seconds, options)
    layout = lay_out(times, seconds)
    _check_conflicts(times, readings)

    columns = (_column(readings.values.get(name), layout, name) for name in PLAIN_READINGS)
    last_with_a_row = np.maximum.accumulate(np.where(layout.row < 0, 0, np.arange(len(layout.row))))
    features = {
        name: np.append(rows, np.nan)[layout.row].tolist()
        for name, rows in readings.features.items()
    }
    by_epoch = features_by_epoch(features) if features else repeat(None)
    samples = readings.samples
    return Recording(
        list(tuples_of(Epoch, layout.time.tolist(), layout.seconds.tolist(), *columns, by_epoch)),
        samples=samples and samples._replace(start=samples.start + int(times[0])),
        utc_offsets=_interned(offsets[layout.row[last_with_a_row]]).tolist(),
        labels={
            name: np.append(rows, np.nan)[layout.row] for name, rows in readings.labels.items()
        },
    )


def no_time_column(options: FileOptions) -> InputError:
    if options.time_column:
        return InputError(f"has no column {options.time_column!r}, which --time-column names")
    return InputError("has no column of times under a known heading; name it with --time-column")


def check_options_used(readings: Readings, options: FileOptions) -> None:
    if options.time_column and "time_column" not in readings.options_used:
        raise no_time_column(options)
    if options.wearer is not None and "wearer" not in readings.options_used:
        raise InputError("has no column of people's or devices' ids, so --wearer does not apply")


def _times_from_start(
    readings: Readings, zone: ZoneInfo | None, options: FileOptions, seconds: int | None
) -> tuple[Ints, Ints]:
    start = readings.start
    if options.start:
        start = read_timestamp("--start", options.start, options.date_order)
    if start is None or seconds is None:
        needs = {"--start 2026-03-01T22:15": start, "--epoch-seconds 60": seconds}
        missing = " and ".join(option for option, value in needs.items() if value is None)
        raise InputError(f"has counts but no column of times; say when they were taken: {missing}")
    offset = offsets_of(start, readings, zone, options)[0]
    rows = np.arange(len(readings.values["count"]))
    if readings.positions is not None and np.ptp(readings.positions) > 0:
        distinct, inverse = np.unique(readings.positions, return_inverse=True)
        steps = np.diff(distinct)
        usual = np.quantile(steps, 0.5, method="lower")
        epochs = np.append(0, np.rint(steps / usual).cumsum())[inverse]
        rows = np.minimum(epochs, MAX_EPOCHS).astype(np.int64)  # past the limit is refused later
    return start.wall[0] - offset + rows * seconds, np.full(len(rows), offset)


def offsets_of(
    stamps: Timestamps, readings: Readings, zone: ZoneInfo | None, options: FileOptions
) -> Ints:
    """Each row's UTC offset: its own, or else the zone's, or else the header's."""
    unknown = np.isnan(stamps.offset)
    offsets = np.nan_to_num(stamps.offset).astype(np.int64)
    if not unknown.any():
        return offsets
    wall, stated = stamps.wall[unknown], readings.utc_offset
    if zone:
        offsets[unknown] = clock_offsets(wall, zone, options.clock, readings.default_clock)
        if stated is not None and stated != offset_at(int(wall.min()), zone):
            readings.notes.append(
                f"its header says UTC{stated / 3600:+g}, but its times are read as {zone.key}'s"
            )
    elif stated is not None and options.clock != "follows-dst" and not _changes_hour(wall):
        offsets[unknown] = stated
    else:
        cause = "does not say its time zone" if stated is None else "has a clock that was changed"
        raise InputError(
            f"{cause} (the time {format_wall(int(wall[0]))} has no UTC offset); "
            "name the zone, as in --timezone Europe/Berlin"
        )
    return offsets


def _changes_hour(wall: Ints) -> bool:
    """Whether otherwise regular rows skip or repeat the hour that follows 0:00 to 3:00."""
    steps = np.diff(wall)
    if len(steps) < 3:
        return False
    usual = np.median(steps)
    after = (wall[:-1] + usual)[np.abs(steps - usual) == 3600] % DAY
    return bool(((after % 3600 < usual) & (after < 4 * 3600)).any())


def _with_seconds(wall: Ints, counts: Floats, seconds: int | None) -> Ints:
    """Restore the seconds, which a spreadsheet leaves out of the times that it saves."""
    if len(wall) > 1 and not (wall % DAY).any():
        raise InputError("has dates, but no times of day")
    same_minute = np.diff(wall) == 0
    if (wall % 60).any() or same_minute.sum() < max(2, 0.45 * len(wall)):
        return wall
    if seconds is None and (np.abs(np.diff(counts))[same_minute] > 0).any():
        raise InputError(
            "has several different rows for each minute, as when a spreadsheet drops the seconds; "
            "give their length, as in --epoch-seconds 30"
        )
    if seconds is None or seconds >= 60:
        return wall
    firsts = np.flatnonzero(np.append(True, ~same_minute))
    sizes = np.diff(firsts, append=len(wall))
    if sizes.max() > 60 // seconds:
        raise InputError(f"has {sizes.max()} rows in one minute, too many for {seconds} s epochs")
    places = np.arange(len(wall)) - np.repeat(firsts, sizes)
    places[: sizes[0]] += 60 // seconds - sizes[0]  # the recording began within its first minute
    return wall + places * seconds


def _forced_epoch_length(times: Ints, seconds: int | None, options: FileOptions) -> int | None:
    """None infers it from the rows, since a header is stale once a file has been resampled."""
    if seconds is None or not len(steps := np.diff(np.unique(times))):
        return seconds
    usual = float(np.median(steps.astype(float)))
    if options.epoch_seconds and usual < 0.8 * seconds:
        raise InputError(f"has rows {usual:g} s apart, which is less than --epoch-seconds")
    is_unusual = usual == seconds and seconds not in EPOCH_LENGTHS
    return seconds if options.epoch_seconds or is_unusual else None


def _check_conflicts(times: Ints, readings: Readings) -> None:
    _, firsts, inverse = np.unique(times, return_index=True, return_inverse=True)
    counts = readings.values["count"]
    conflicts = int((np.abs(counts - counts[firsts[inverse]]) > 0).sum())
    if conflicts > max(20, len(times) // 4):
        raise InputError(
            f"has {conflicts:,} rows that give another count for an earlier row's time; "
            "does it hold several people, or 12-hour times without AM and PM?"
        )
    if conflicts:
        readings.notes.append(
            f"{conflicts:,} row(s) give another count for an earlier row's time; the first stands"
        )


def _column(values: Floats | None, layout: Layout, name: str) -> Iterable[Any]:
    if values is None:
        return repeat(None)
    placed = np.append(values, np.nan)[layout.row]
    cells = _interned(placed > 0 if name in _FLAGS else placed)
    cells[np.isnan(placed)] = None
    return list(cells)


def _interned(values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Python objects, one for each distinct value, which saves a third of a recording's memory."""
    distinct, inverse = np.unique(values, return_inverse=True)
    return distinct.astype(object)[inverse]
