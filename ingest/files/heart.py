"""Files of RR intervals, of heart rates or of an ECG, and how they join a recording's epochs."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.cells import decimal_mark, map_cells, numbers, sensor_value
from ingest.files.columns import HEADINGS, TableHints, read_columns
from ingest.files.content import read_bytes
from ingest.files.ecg import EDF_SIGNATURE, Ecg, beat_seconds, read_edf
from ingest.files.grid import LENGTH_RULE
from ingest.files.limits import MAX_EPOCHS
from ingest.files.options import FileOptions
from ingest.files.readings import Readings, check_options_used, offsets_of
from ingest.files.table import Header, Table, find_header
from ingest.files.text import decode
from ingest.files.time_columns import with_time_columns
from ingest.files.timestamps import Timestamps, read_timestamp
from stream_scoring.epochs import EPOCH_LENGTHS, Epoch
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, Ints
from stream_scoring.staging.signals import plausible
from stream_scoring.staging.variability import with_intervals

logger = logging.getLogger(__name__)

_HEADINGS = {
    "time": (*HEADINGS["time"], "phone timestamp"),
    "date": HEADINGS["date"],
    "rr": ("rr", "rr ms", "rri", "rr interval", "rr intervals", "ibi", "ibi ms", "ibi s", "nn"),
    "heart_rate": HEADINGS["heart_rate"],
    "ecg": ("ecg", "ekg"),
}
_FRACTION = re.compile(r"(:\d\d|^\d{9,10})[.,]\d|^\d{13}")


class Heart(NamedTuple):
    """In order of time: intervals in ms, each at the beat that ends it, or else heart rates."""

    time: Floats
    values: Floats
    utc_offsets: Ints
    are_intervals: bool


def read_heart(
    path: Path, zone: ZoneInfo | None, options: FileOptions, ecg_hz: float | None = None
) -> Heart:
    try:
        data = read_bytes(path)
        if data.startswith(EDF_SIGNATURE):
            trace = read_edf(data)
            start = read_timestamp("start", trace.start.isoformat()) if trace.start else None
            heart = _from_ecg(trace, start, zone, options)
        else:
            heart = _from_table(decode(data), path, zone, options, ecg_hz)
        if not len(heart.time):
            raise InputError("has no heartbeats")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return heart


def _from_table(
    text: str, path: Path, zone: ZoneInfo | None, options: FileOptions, ecg_hz: float | None
) -> Heart:
    header = _header(text, "ecg" if ecg_hz is not None else "rr", options)
    if ecg_hz is not None or not header.places.keys() & {"rr", "heart_rate"}:
        if "ecg" not in header.places:
            raise InputError("has no column `ecg`, so --ecg-hz does not apply")
        if ecg_hz is None:
            raise InputError("is an ECG; give its sampling rate, as in --ecg-hz 250")
        only_ecg = header._replace(places={"ecg": header.places["ecg"]})
        _, table = read_columns(text, only_ecg, options, TableHints())
        return _from_ecg(Ecg(map_cells(table, "ecg", sensor_value), ecg_hz), None, zone, options)

    if header.cells and not options.start:
        header, _ = with_time_columns(text, header, options)
        header.places.pop("position", None)
    readings, table = read_columns(text, header, options, TableHints())
    check_options_used(readings, options)
    for note in readings.notes:
        logger.warning("Note: %s: %s", path, note)
    are_intervals = "rr" in table.columns
    values = _milliseconds(table, options) if are_intervals else readings.values["heart_rate"]
    if readings.stamps is None:
        if not are_intervals:
            raise InputError("has heart rates but no column of times")
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            raise table.fault("rr", row, "is empty, so the times of later beats are unknown")
        return _beats_from_start(None, np.cumsum(values) / 1000, values, zone, options)
    if options.start:
        raise InputError("has a time in every row, so --start does not apply")
    offsets = _offsets(readings.stamps, zone, options)
    time, rows = readings.stamps.wall - offsets, np.arange(len(values))
    if _FRACTION.search(table.columns["time"][0]):  # with fractions, equal times are duplicates
        rows = np.unique(table.columns["time"], return_index=True)[1]
    rows = rows[np.argsort(time[rows], kind="stable")]
    rows = rows[~np.isnan(values[rows])]
    return Heart(time[rows].astype(np.float64), values[rows], offsets[rows], are_intervals)


def _header(text: str, bare_column: str, options: FileOptions) -> Header:
    names = _HEADINGS | ({"time": (options.time_column,)} if options.time_column else {})
    header = find_header(text, names, lambda places: bool(places.keys() - {"time", "date"}))
    if header:
        return header
    if re.match(r"\s*-?\d+([.,]\d+)?[ \t]*(\r|\n|$)", text):
        return Header(0, ";", [], {bare_column: 0})
    raise InputError("has no column `rr`, `heart_rate` or `ecg`, and is no list of numbers or EDF")


def _milliseconds(table: Table, options: FileOptions) -> Floats:
    """A median interval under 10 must be in seconds; any other is in milliseconds."""
    values = numbers(table, "rr", options.decimal or decimal_mark(table.columns["rr"]))
    known = values[values > 0]
    return (values * 1000).round(6) if len(known) and np.median(known) < 10 else values


def _from_ecg(
    trace: Ecg, start: Timestamps | None, zone: ZoneInfo | None, options: FileOptions
) -> Heart:
    beats = beat_seconds(trace)
    return _beats_from_start(start, beats[1:], (np.diff(beats) * 1000).round(3), zone, options)


def _beats_from_start(
    start: Timestamps | None,
    seconds: Floats,
    intervals: Floats,
    zone: ZoneInfo | None,
    options: FileOptions,
) -> Heart:
    if options.start:
        start = read_timestamp("--start", options.start, options.date_order)
    if start is None:
        raise InputError("does not say when it began; give that, as in --start 2026-03-01T22:15")
    offset = _offsets(start, zone, options)[0]
    return Heart(start.wall[0] - offset + seconds, intervals, np.full(len(seconds), offset), True)


def _offsets(stamps: Timestamps, zone: ZoneInfo | None, options: FileOptions) -> Ints:
    return offsets_of(stamps, Readings({}, default_clock="follows-dst"), zone, options)


def uncounted_epochs(heart: Heart, seconds: int) -> Recording:
    """Epochs without counts, on the clock's grid, from the first beat to the last."""
    if seconds not in EPOCH_LENGTHS:
        raise InputError(f"--epoch-seconds is {seconds}; {LENGTH_RULE}")
    first, last = (int(time // seconds) for time in heart.time[[0, -1]])
    if last - first >= MAX_EPOCHS:
        raise InputError(f"the beats span more than {MAX_EPOCHS:,} epochs; is a date wrong?")
    times = np.arange(first, last + 1) * seconds
    offsets = heart.utc_offsets[np.searchsorted(heart.time, times)]
    return Recording([Epoch(time, seconds, None) for time in times.tolist()], offsets.tolist())


def with_heart(recording: Recording, heart: Heart) -> Recording:
    """Give each epoch the heart rate, and from intervals the variability, that falls in it."""
    ends = recording.time + [epoch.seconds for epoch in recording.epochs]
    lows, highs = (np.searchsorted(heart.time, times) for times in (recording.time, ends))
    if not (highs > lows).any():
        raise InputError("the two files have no time in common; check --start and --timezone")
    epochs = list(recording.epochs)
    for at in np.flatnonzero(highs > lows).tolist():
        values = heart.values[lows[at] : highs[at]]
        if heart.are_intervals:
            epochs[at] = with_intervals(epochs[at], values)
        elif epochs[at].heart_rate is None:
            rates = values[~np.isnan(plausible("heart_rate", values))]
            if len(rates):
                epochs[at] = epochs[at]._replace(heart_rate=round(float(rates.mean()), 2))
    return replace(recording, epochs=epochs)
