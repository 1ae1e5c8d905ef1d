"""The series, a value a minute, that a staging model can read. A model file names its own.

Walch et al. 2019 published two features in place of counts and heart rate. A model fitted to them
is never given a count or a rate as it stands: the features are rebuilt here, with the constants of
their code (github.com/ojwalch/sleep_classifiers). Both reach into the future, so each has a delay.
"""

import math
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_scoring.operators import Floats, weighted_sum

# Outside these, a device is saying that it has no pulse.
HEART_RATE_BPM = (25, 250)

_FILTER_REACH, _SPREAD_REACH, _SMOOTHING_REACH = 2, 5, 3


def _by_minute(kernel: Callable[[int], float], half_seconds: int, reach: int) -> tuple[int, ...]:
    """A kernel over seconds, summed into whole weights for the minutes around its centre."""
    weights = [0.0] * (2 * reach + 1)
    for second in range(-half_seconds, half_seconds + 1):
        weights[reach + round(second / 60)] += kernel(second)
    return tuple(round(100 * weight) for weight in weights)


def _bell(second: int, sigma: int) -> float:
    return math.exp(-((second / sigma) ** 2) / 2)


_SMOOTHING = _by_minute(lambda second: _bell(second, 50), 209, _SMOOTHING_REACH)
_FILTER = _by_minute(
    lambda second: _bell(second, 120) - 0.75 * _bell(second, 600), 142, _FILTER_REACH
)
_SPREAD = (1, *[2] * (2 * _SPREAD_REACH - 1), 1)  # ten minutes, centred on one


def smoothed_count(counts: Floats) -> Floats:
    """Counts under a Gaussian with an SD of 50 s."""
    return weighted_sum(_around(counts, _SMOOTHING_REACH), _SMOOTHING) / sum(_SMOOTHING)


def heart_feature(rate: Floats) -> Floats:
    """The SD, over 10 min, of heart rate under a difference of Gaussians that is 285 s long.

    The original starts from a value a second and is divided by a percentile of the whole night.
    This one starts from minutes and has no such scale, which the model's ratios would cancel.
    """
    minutes = _around(rate, _FILTER_REACH)
    filtered = np.zeros(rate.shape)
    for place, weight in enumerate(_FILTER):
        filtered += minutes[..., place] * weight

    def mean(values: Floats) -> Floats:
        return weighted_sum(_around(values, _SPREAD_REACH), _SPREAD) / sum(_SPREAD)

    centre = mean(filtered)
    spread = np.sqrt(np.maximum(mean(filtered * filtered) - centre * centre, 0))
    known = _around(~np.isnan(filtered) * 1.0, _SPREAD_REACH) > 0
    # A rate that is stuck leaves only rounding errors, and says nothing about stages.
    is_known = (np.count_nonzero(known, axis=-1) > _SPREAD_REACH) & (spread > 1)
    return np.where(is_known, spread, np.nan)


def _around(values: Floats, reach: int) -> Floats:
    edges = [(0, 0)] * (values.ndim - 1) + [(reach, reach)]
    padded = np.pad(values, edges, constant_values=np.nan)
    return sliding_window_view(padded, 2 * reach + 1, axis=-1)


class Signal(NamedTuple):
    """`name` is `count`, `heart_rate`, or a key of `Epoch.features`."""

    name: str
    kind: Literal["counts", "ratio", "angle"]
    gain: int = 1  # for a ratio that varies by percent, not by factors
    source: str | None = None  # what `rebuild` makes it from, where an epoch does not carry it
    rebuild: Callable[[Floats], Floats] | None = None
    delay: int = 0  # minutes on each side that a value depends on

    @property
    def channels(self) -> tuple[str, ...]:
        return (self.name, self.source) if self.source else (self.name,)

    def values(self, windows: Mapping[str, Floats]) -> Floats:
        """The signal over each window, less the minutes at its ends that depend on others."""
        values = windows[self.name]
        if self.source and self.rebuild:
            is_carried = ~np.isnan(values).all(axis=-1, keepdims=True)
            values = np.where(is_carried, values, self.rebuild(windows[self.source]))
        return values[..., self.delay : values.shape[-1] - self.delay]


_SIGNALS = (
    Signal("count", "counts"),
    Signal("smoothed_count", "counts", 1, "count", smoothed_count, _SMOOTHING_REACH),
    Signal("seconds_since_movement", "ratio"),
    Signal("inclination_y", "angle"),
    Signal("inclination_z", "angle"),
    Signal("heart_feature", "ratio", 1, "heart_rate", heart_feature, _FILTER_REACH + _SPREAD_REACH),
    Signal("heart_rate", "ratio", 8),
    Signal("hrv_sdnn_ms", "ratio"),
    Signal("hrv_rmssd_ms", "ratio"),
    Signal("hrv_lf_ms2", "ratio"),
    Signal("hrv_hf_ms2", "ratio"),
)
SIGNALS = {signal.name: signal for signal in _SIGNALS}


def plausible(channel: str, values: Floats) -> Floats:
    if channel != "heart_rate":
        return values
    low, high = HEART_RATE_BPM
    return np.where((values >= low) & (values <= high), values, np.nan)
