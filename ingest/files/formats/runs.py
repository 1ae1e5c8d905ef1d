"""Borazio et al.'s logger: a NumPy file with a row for each run of equal samples at 100 Hz."""

import io
import math
from tokenize import TokenError

import numpy as np

from ingest.files.limits import MAX_KEPT_SAMPLES
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.sample_blocks import epoch_readings, epoch_seconds, repeat_rows
from stream_scoring.errors import InputError
from stream_scoring.raw.samples import Grid, Samples

_RATE_HZ = 100
_FIELDS = {"t", "d", "x", "y", "z"}
_DAYS_BEFORE_1970 = 719_163
_ASLEEP_BY_GT = {6: 0.0, **dict.fromkeys((1, 2, 3, 5, 7), 1.0)}


def read_runs(data: bytes, options: FileOptions, *, labels: bool) -> Readings:
    try:
        runs = np.load(io.BytesIO(data), allow_pickle=False, max_header_size=2000).ravel()
        if not len(runs) or not set(runs.dtype.names or ()) >= _FIELDS:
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
    indices = np.maximum.accumulate(np.rint((days - days[0]) * 8_640_000))
    if (end := indices[-1] + lengths[-1]) > MAX_KEPT_SAMPLES:
        raise InputError(f"spans more than the limit of {MAX_KEPT_SAMPLES:,} samples; split it")
    start = 0 if options.start else round(float(days[0] - _DAYS_BEFORE_1970) * 86_400, 2)
    spaced = repeat_rows(values, np.append(indices, end), lengths, hold=_RATE_HZ)
    samples, seconds = Samples(start, _RATE_HZ, spaced), epoch_seconds(options)
    readings = epoch_readings([samples], seconds, math.nan)
    readings.samples = samples._replace(start=start - Grid(start, _RATE_HZ, seconds).anchor)
    if labels and "gt" in (runs.dtype.names or ()):
        middles = (np.arange(len(readings.values["count"])) + 0.5) * seconds * _RATE_HZ
        codes = runs["gt"][np.searchsorted(indices, middles, side="right") - 1]
        readings.labels["sleep"] = np.array(
            [_ASLEEP_BY_GT.get(int(code), np.nan) for code in codes]
        )
    return readings
