"""Heart rate and its variability, against closed forms and SleepECG."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.signal import periodogram

from stream_scoring.epochs import Epoch
from stream_scoring.staging.variability import with_intervals
from tests.support.hearts import swinging_intervals


def measured(intervals, seconds=60):
    return with_intervals(Epoch(0, seconds, 0), intervals)


def test_alternating_intervals_give_the_closed_forms():
    epoch = measured([770, 830] * 37)
    assert epoch.heart_rate == 75
    assert epoch.features["hrv_sdnn_ms"] == pytest.approx(30 * (74 / 73) ** 0.5, rel=1e-4)
    assert (epoch.features["hrv_rmssd_ms"], epoch.features["hrv_pnn50_percent"]) == (60, 100)
    assert measured([775, 825] * 37).features["hrv_pnn50_percent"] == 0


@pytest.mark.parametrize(("seconds", "tolerance"), [(30, 0.1), (60, 0.05), (120, 0.05)])
@pytest.mark.parametrize("mean_ms", [700, 1000])
def test_a_sine_of_amplitude_a_puts_half_its_square_in_its_band(seconds, tolerance, mean_ms):
    intervals = swinging_intervals(seconds, mean_ms, [(0.1, 40), (0.25, 20)])
    features = measured(intervals, seconds).features
    assert features["hrv_lf_ms2"] == pytest.approx(40**2 / 2, rel=tolerance)
    assert features["hrv_hf_ms2"] == pytest.approx(20**2 / 2, rel=tolerance)
    assert features["hrv_lf_hf"] == pytest.approx(4, rel=2 * tolerance)


def test_the_bands_equal_those_of_scipys_periodogram():
    intervals = np.random.default_rng(2).normal(900, 45, 64) + np.arange(64)
    beats = np.cumsum(intervals) / 1000
    even = CubicSpline(beats, intervals)(np.arange(beats[0], beats[-1], 0.25))
    hertz, density = periodogram(even, 4, "hann", 1024, "linear")
    for band, low, high in (("lf", 0.04, 0.15), ("hf", 0.15, 0.4)):
        expected = density[(hertz >= low) & (hertz < high)].sum() * hertz[1]
        assert measured(intervals).features[f"hrv_{band}_ms2"] == pytest.approx(expected, rel=1e-4)


def test_the_time_domain_equals_sleepecgs():
    sleepecg = pytest.importorskip("sleepecg")
    intervals = np.random.default_rng(1).normal(900, 45, 64)
    beats = np.cumsum([100, *intervals]) / 1000
    record = sleepecg.SleepRecord(
        heartbeat_times=beats, sleep_stages=np.ones(1), sleep_stage_duration=60
    )
    (rows,), _, _ = sleepecg.extract_features(
        [record], 0, 60, 60, feature_selection=["meanHR", "SDNN", "RMSSD"]
    )
    epoch = measured(intervals)
    ours = epoch.heart_rate, *(epoch.features[f"hrv_{n}_ms"] / 1000 for n in ("sdnn", "rmssd"))
    assert ours == pytest.approx(rows[0], rel=2e-4)


def test_a_missed_and_an_extra_beat_are_no_variability():
    epoch = measured([*[900] * 20, 1800, *[900] * 20, 400, 500, *[900] * 22])
    assert epoch.heart_rate == 66.67
    names = ("sdnn_ms", "rmssd_ms", "lf_ms2", "hf_ms2")
    assert [epoch.features[f"hrv_{name}"] for name in names] == [0, 0, 0, 0]
    assert "hrv_lf_hf" not in epoch.features


@pytest.mark.parametrize(
    ("intervals", "seconds", "rate"),
    [
        ([], 60, None),
        ([0] * 60, 60, None),
        ([1000] * 20, 60, None),
        ([1000] * 120, 60, None),
        ([1000] * 40, 60, 60),
        ([1000] * 15, 15, 60),
    ],
)
def test_too_few_or_too_many_beats_give_no_variability(intervals, seconds, rate):
    assert measured(intervals, seconds) == Epoch(0, seconds, 0, heart_rate=rate)


def test_the_devices_own_rate_and_features_stand():
    own = Epoch(0, 60, 0, heart_rate=58, features={"hrv_rmssd_ms": 7, "other": 1})
    epoch = with_intervals(own, [770, 830] * 37)
    assert epoch.heart_rate == 58
    assert own.features.items() < epoch.features.items()
