"""Heart rate and its variability, from one epoch's RR intervals alone.

The measures are the usual ones for five-minute records, taken here over one epoch, so that any
chunking gives the same values. They serve as inputs to a model, and do not compare with norms.
"""

from collections.abc import Sequence

import numpy as np

from stream_scoring.epochs import Epoch
from stream_scoring.operators import Bools, Floats

NORMAL_MS = (300, 2000)
# Further from the epoch's median than this, a beat was missed, doubled or ectopic.
MAX_DEVIATION = 0.3
# Shares of the epoch that normal intervals must fill.
SHARE_FOR_RATE, SHARE_FOR_VARIABILITY = 0.5, 0.8
SHORTEST_FOR_VARIABILITY_SECONDS = 30
BANDS_HZ = {"lf": (0.04, 0.15), "hf": (0.15, 0.4)}

_RESAMPLING_HZ = 4
_SPECTRUM_POINTS = 1024
_HERTZ = np.fft.rfftfreq(_SPECTRUM_POINTS, 1 / _RESAMPLING_HZ)


def with_intervals(epoch: Epoch, intervals_ms: Sequence[float] | Floats) -> Epoch:
    """Add what the intervals that end in the epoch tell. A heart rate that it already has stands.

    `heart_rate` is 60,000 over the mean normal interval, in beats a minute.
    """
    intervals = np.asarray(intervals_ms, np.float64)
    normal = _normal(intervals)
    filled_seconds = intervals[normal].sum() / 1000
    # More beats than fit are repeats, or another epoch's.
    if not SHARE_FOR_RATE * epoch.seconds <= filled_seconds <= 1.2 * epoch.seconds + 2:
        return epoch
    if epoch.heart_rate is None:
        epoch = epoch._replace(heart_rate=round(60_000 / float(intervals[normal].mean()), 2))
    if (
        epoch.seconds < SHORTEST_FOR_VARIABILITY_SECONDS
        or filled_seconds < SHARE_FOR_VARIABILITY * epoch.seconds
        or intervals.sum() / 1000 > 2 * epoch.seconds
    ):
        return epoch
    measured = _time_domain(intervals, normal) | _frequency_domain(intervals, normal)
    features = {f"hrv_{name}": float(f"{value:.5g}") for name, value in measured.items()}
    return epoch._replace(features=features | (epoch.features or {}))


def _normal(intervals: Floats) -> Bools:
    normal: Bools = (intervals >= NORMAL_MS[0]) & (intervals <= NORMAL_MS[1])
    if normal.any():
        median = np.median(intervals[normal])
        normal &= np.abs(intervals - median) <= MAX_DEVIATION * median
    return normal


def _time_domain(intervals: Floats, normal: Bools) -> dict[str, float]:
    """SDNN is the sample SD of the normal intervals. RMSSD is the root mean square of the changes
    between normal neighbours, and pNN50 the share of those changes that exceed 50 ms.
    """
    measured = {"sdnn_ms": intervals[normal].std(ddof=1)}
    changes = np.diff(intervals)[normal[1:] & normal[:-1]]
    if len(changes):
        measured["rmssd_ms"] = np.sqrt((changes**2).mean())
        measured["pnn50_percent"] = 100 * (np.abs(changes) > 50).mean()
    return measured


def _frequency_domain(intervals: Floats, normal: Bools) -> dict[str, float]:
    """The power in each band, in ms², and their ratio.

    As in the Prague thesis (5.2.1), the intervals are interpolated to an even series: here by a
    cubic spline at 4 Hz. Its periodogram is taken with the trend removed, under a Hann window.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    beats = np.cumsum(intervals)[normal] / 1000
    even = CubicSpline(beats, intervals[normal])(np.arange(beats[0], beats[-1], 1 / _RESAMPLING_HZ))
    # scipy.signal.periodogram gives the same, but its set-up would be most of a message's cost.
    ramp, window = np.linspace(-1, 1, len(even)), np.hanning(len(even) + 1)[:-1]
    level = even - even.mean() - ramp * (even * ramp).sum() / (ramp * ramp).sum()
    shares = np.abs(np.fft.rfft(level * window, _SPECTRUM_POINTS)) ** 2
    shares *= 2 / (_SPECTRUM_POINTS * (window * window).sum())
    power = {
        f"{band}_ms2": round(shares[(low <= _HERTZ) & (high > _HERTZ)].sum(), 6)
        for band, (low, high) in BANDS_HZ.items()
    }
    return power | ({"lf_hf": power["lf_ms2"] / power["hf_ms2"]} if power["hf_ms2"] else {})
