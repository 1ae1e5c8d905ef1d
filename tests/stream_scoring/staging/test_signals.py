"""Walch et al.'s features from minutes, against their definitions on seconds."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from stream_scoring.staging.signals import SIGNALS, heart_feature, smoothed_count

MINUTES = 480


def test_the_smoothed_count_is_a_gaussian_of_50_seconds():
    rng = np.random.default_rng(0)
    counts = rng.exponential(100, MINUTES) * (rng.random(MINUTES) < 0.2)
    expected = gaussian_filter1d(np.repeat(counts, 60), 50)[30::60]
    assert smoothed_count(counts)[5:-5] == pytest.approx(expected[5:-5], abs=0.01 * counts.max())


def test_the_heart_feature_follows_its_definition_on_a_simulated_rate():
    rng, second = np.random.default_rng(0), np.arange(MINUTES * 60)
    unrest = 1 + 3 * np.sin(second / 1700) ** 8
    rate = 60 + lfilter([0.3], [1, -0.98], unrest * rng.normal(size=len(second)))
    lag = np.arange(-142, 143)
    kernel = np.exp(-(lag**2) / (2 * 120**2)) - 0.75 * np.exp(-(lag**2) / (2 * 600**2))
    filtered = np.convolve(rate, kernel, "same")
    expected = [filtered[60 * m - 270 : 60 * m + 330].std() for m in range(10, MINUTES - 10)]
    rebuilt = heart_feature(rate.reshape(-1, 60).mean(axis=1))[10:-10]
    assert np.corrcoef(np.log(rebuilt), np.log(expected))[0, 1] > 0.98


@pytest.mark.parametrize("name", ["smoothed_count", "heart_feature"])
def test_a_rebuilt_value_depends_on_exactly_its_delay(name):
    signal, series = SIGNALS[name], np.random.default_rng(0).normal(60, 3, 61)
    changed = series + 30 * (np.arange(61) == 30)
    differs = np.flatnonzero(signal.rebuild(series)[5:-5] != signal.rebuild(changed)[5:-5]) + 5
    assert (differs.min(), differs.max()) == (30 - signal.delay, 30 + signal.delay)
