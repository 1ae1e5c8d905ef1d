"""One epoch's count and features, from its own samples alone.

Every measure of movement is taken on the magnitude of the three axes after Lüdtke's 0.5-11 Hz
Butterworth band-pass. The filter is causal, and starts at rest in each epoch. That makes an epoch
independent of all others, so a lost message costs one epoch and delays no other.

Lüdtke's features that are smoothed over neighbouring minutes, and Tilmanne's over a window, are
sums of the ones here, and belong to the scorer.
"""

from functools import cache

import numpy as np

from stream_scoring.operators import Bools, Floats

BAND_HZ = (0.5, 11.0)
# Above the noise and the 1/32 g steps of a cheap sensor at rest.
MOVEMENT_G = 0.05
# This gives the scale of the counts that the shipped sleep models were fitted to.
COUNTS_PER_G = 85
# Lüdtke et al. 2017, section 3.2.
CROSSING_THRESHOLDS = {"acc": 0.1, "gyro": 1.8}
# An epoch with fewer of its samples is missing. Above that, totals are scaled to the whole epoch.
MIN_COVERAGE = 0.5

_PERCENTILES = {"p10": 10, "p25": 25, "median": 50, "p75": 75, "p90": 90}
_ENTROPY_BINS_PER_THRESHOLD = 10


def measure(samples: Floats, seconds: int, rate_hz: float) -> tuple[float, dict[str, float]] | None:
    """The count and the features, or None for a missing epoch.

    `samples` has a row for each sample: x, y and z in g, then any gyroscope's in degrees a second.
    The count sums, over the seconds, those peaks that pass `MOVEMENT_G`.
    """
    present = _present(samples[:, :3])
    if present.mean() < MIN_COVERAGE:
        return None
    scale = 1 / float(present.mean())
    acceleration = _fill_forward(samples[:, :3], present)
    signal = _band_passed(acceleration, rate_hz)
    size = np.abs(signal)
    moving = size > MOVEMENT_G

    last_movement = np.flatnonzero(moving)[-1] + 1 if moving.any() else 0
    totals = {
        "zero_crossings": _zero_crossings(signal[moving]),
        "seconds_above_threshold": moving.sum() / rate_hz,
        "integral": size.sum() / rate_hz,
    }
    features = {
        **{name: total * scale for name, total in totals.items()},
        "still_seconds": seconds * (1 - last_movement / len(signal)),
        **_tilmanne(_peaks(size, 2 * seconds) > MOVEMENT_G),
        **_posture(acceleration, rate_hz),
        **_luedtke("acc", signal, rate_hz),
    }
    turning = samples[:, 3:]
    if turning.size and (known := _present(turning)).mean() >= MIN_COVERAGE:
        features |= _luedtke("gyro", _band_passed(_fill_forward(turning, known), rate_hz), rate_hz)
    peaks = _peaks(size, seconds)
    count = COUNTS_PER_G * peaks[peaks > MOVEMENT_G].sum() * scale
    return float(round(count)), {name: float(f"{value:.5g}") for name, value in features.items()}


def _present(axes: Floats) -> Bools:
    present: Bools = ~np.isnan(axes.sum(axis=1))
    return present


def _fill_forward(samples: Floats, present: Bools) -> Floats:
    """A missing sample repeats the one before it, which reads as stillness and not as a jolt."""
    places = np.where(present, np.arange(len(samples)), present.argmax())
    filled: Floats = samples[np.maximum.accumulate(places)]
    return filled


def _band_passed(axes: Floats, rate_hz: float) -> Floats:
    from scipy.signal import sosfilt  # slow to import

    magnitude = np.sqrt((axes**2).sum(axis=1))
    # Subtract gravity, or the filter would ring at the epoch's start.
    level = np.median(magnitude[: round(rate_hz)])
    signal: Floats = sosfilt(_sections(rate_hz), magnitude - level)
    return signal


@cache
def _sections(rate_hz: float) -> Floats:
    from scipy.signal import butter

    band = (BAND_HZ[0], min(BAND_HZ[1], 0.45 * rate_hz))
    sections: Floats = butter(2, band, "bandpass", fs=rate_hz, output="sos")
    return sections


def _peaks(size: Floats, parts: int) -> Floats:
    return np.maximum.reduceat(size, np.arange(parts) * len(size) // parts)


def _zero_crossings(beyond_dead_band: Floats) -> int:
    """González 2014, section 1.1. Noise inside the dead band crosses nothing."""
    return int(np.count_nonzero(np.diff(beyond_dead_band > 0)))


def _tilmanne(moving: Bools) -> dict[str, float]:
    """Tilmanne et al. 2009, table 4, on their signal: movement or none in each half second."""
    edges = np.flatnonzero(np.diff(moving, prepend=False, append=False))
    periods = edges[1::2] - edges[::2]
    return {
        "moving_halves": periods.sum(),  # their activity, feature 1
        "movement_periods": len(periods),
        "halves_per_period": periods.mean() if len(periods) else 0,  # feature 6
        "longest_period_halves": periods.max(initial=0),  # feature 23
        "joined_halves": periods[periods > 1].sum(),  # feature 24, before its window
    }


def _posture(acceleration: Floats, rate_hz: float) -> dict[str, float]:
    """In degrees: the Prague thesis's inclinations (5.2.2), and Lüdtke's turn within an epoch."""
    directions = _unit(acceleration)
    inclination = np.degrees(np.arccos(directions.clip(-1, 1))).mean(axis=0)
    second = round(rate_hz)
    before, after = _unit(np.stack([directions[:second], directions[-second:]]).mean(axis=1))
    turn = np.arctan2(np.linalg.norm(np.cross(before, after)), (before * after).sum())
    return {
        "inclination_y": inclination[1],
        "inclination_z": inclination[2],
        "turn_degrees": np.degrees(turn),
    }


def _unit(vectors: Floats) -> Floats:
    lengths = np.sqrt((vectors**2).sum(axis=1, keepdims=True))
    unit: Floats = vectors / np.maximum(lengths, 1e-9)
    return unit


def _luedtke(sensor: str, signal: Floats, rate_hz: float) -> dict[str, float]:
    """Lüdtke et al. 2017, section 3.2. The paper leaves open the entropy's bins, which are ours."""
    threshold = CROSSING_THRESHOLDS[sensor]
    centred = signal - signal.mean()
    squares = centred * centred
    variance = squares.mean()
    is_flat = variance < 1e-12
    bins = np.rint(signal * (_ENTROPY_BINS_PER_THRESHOLD / threshold))
    shares = np.unique(bins, return_counts=True)[1] / len(signal)
    above = np.abs(signal) > threshold
    features = {
        "mean": signal.mean(),
        "variance": variance,
        "skewness": 0 if is_flat else (squares * centred).mean() / variance**1.5,
        "kurtosis": 0 if is_flat else (squares * squares).mean() / variance**2,
        **dict(zip(_PERCENTILES, np.percentile(signal, list(_PERCENTILES.values())), strict=True)),
        "entropy": (shares * np.log2(1 / shares)).sum(),
        "energy": (signal * signal).mean(),
        "crossing_rate": np.count_nonzero(np.diff(above)) * rate_hz / len(signal),
        "share_above": above.mean(),
    }
    return {f"{sensor}_{name}": value for name, value in features.items()}
