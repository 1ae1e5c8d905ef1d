"""Heartbeats from an ECG, found by SleepECG. It and the EDF reader are the optional extra `ecg`."""

import re
import warnings
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ingest.files.extras import optional_library
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats

RATE_HZ = (100, 2000)
SHORTEST_SECONDS = 30
EDF_SIGNATURE = b"0       "

# The detector's thresholds can stay too high after an artefact, so each block starts afresh.
_BLOCK_SECONDS, _OVERLAP_SECONDS = 300, 5
_SAME_BEAT_SECONDS = 0.2


class Ecg(NamedTuple):
    samples: Floats  # in any unit; NaN where nothing was recorded
    rate_hz: float
    start: datetime | None = None  # on the recorder's clock


def beat_seconds(ecg: Ecg) -> Floats:
    """When each R peak came, from the first sample. SleepECG follows Pan and Tompkins 1985."""
    detect = optional_library("sleepecg", "ecg", "reading an ECG").detect_heartbeats
    samples, rate_hz, _ = ecg
    if not RATE_HZ[0] <= rate_hz <= RATE_HZ[1]:
        raise InputError(f"an ECG needs {RATE_HZ[0]} to {RATE_HZ[1]} Hz, not {rate_hz:g}")
    if len(samples) < SHORTEST_SECONDS * rate_hz:
        raise InputError(f"has less than {SHORTEST_SECONDS} s of ECG")
    size, overlap = round(_BLOCK_SECONDS * rate_hz), round(_OVERLAP_SECONDS * rate_hz)
    found = [np.empty(0)]
    for start in range(0, len(samples), size):
        first = max(0, start - overlap)
        block = samples[first : start + size + overlap]
        known = np.flatnonzero(~np.isnan(block))
        if np.count_nonzero(np.diff(block[known])) < rate_hz:  # flat: an electrode is off
            continue
        bridged = np.interp(np.arange(len(block)), known, block[known])
        peaks = detect(bridged, rate_hz)
        peaks = first + peaks[~np.isnan(block[peaks])]
        found.append(peaks[(peaks >= start) & (peaks < start + size)] / rate_hz)
    beats = np.concatenate(found)
    return beats[np.diff(beats, prepend=-1) > _SAME_BEAT_SECONDS]


def read_edf(data: bytes) -> Ecg:
    """The first signal that is labelled ECG or EKG."""
    edfio = optional_library("edfio", "ecg", "reading an ECG")
    try:
        with warnings.catch_warnings(action="error"):  # edfio only warns of a file cut short
            edf = edfio.read_edf(data, header_encoding="latin-1")
        signal = next((s for s in edf.signals if re.search("E[CK]G", s.label, re.I)), None)
        ecg = signal and Ecg(signal.digital.astype(np.float64), signal.sampling_frequency)
        has_gaps = edf.reserved.startswith("EDF+D") and not edf.is_continuous
    except (ValueError, LookupError, ArithmeticError, Warning):
        raise InputError("is a damaged EDF file, or is cut short") from None
    if ecg is None:
        raise InputError("has no signal labelled ECG or EKG")
    if has_gaps:
        raise InputError("is an EDF+D file with gaps; export each part on its own")
    try:
        with warnings.catch_warnings(action="error"):
            return Ecg(ecg.samples, ecg.rate_hz, datetime.combine(edf.startdate, edf.starttime))
    except (ValueError, Warning):  # anonymised, or the header's two dates differ
        return Ecg(ecg.samples, ecg.rate_hz)
