"""Features of constructed signals, against their closed forms."""

import math

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from stream_scoring.epochs import Epoch
from stream_scoring.raw.features import measure
from stream_scoring.raw.stillness import SINCE_MOVEMENT, with_time_since_movement

RATE = 100
TIME = np.arange(30 * RATE) / RATE


def upright(shaking):
    return np.column_stack([0 * TIME, 0 * TIME, 1 + shaking])


def sine(hz, size=0.4):
    return size * np.sin(2 * np.pi * hz * TIME)


def test_a_sine_in_the_band():
    count, features = measure(upright(sine(2.5)), 30, RATE)
    share_above = {limit: 1 - 2 / math.pi * math.asin(limit / 0.4) for limit in (0.05, 0.1)}
    expected = {
        "zero_crossings": 2 * 2.5 * 30,
        "seconds_above_threshold": 30 * share_above[0.05],
        "integral": 30 * 0.4 * 2 / math.pi,
        "acc_variance": 0.4**2 / 2,
        "acc_energy": 0.4**2 / 2,
        "acc_kurtosis": 1.5,
        "acc_p75": 0.4 * math.sin(math.pi / 4),
        "acc_p10": -0.4 * math.sin(0.4 * math.pi),
        "acc_crossing_rate": 4 * 2.5,
        "acc_share_above": share_above[0.1],
        "moving_halves": 60,
    }
    assert {name: features[name] for name in expected} == pytest.approx(expected, rel=0.04)
    assert count == pytest.approx(85 * 30 * 0.4, rel=0.02)


@pytest.mark.parametrize("hz", [0.5, 11])
def test_the_band_ends_at_half_power(hz):
    assert measure(upright(sine(hz)), 30, RATE)[1]["acc_energy"] == pytest.approx(0.04, rel=0.05)


def test_restarting_the_filter_each_epoch_stays_close_to_one_that_runs_on():
    rng = np.random.default_rng(0)
    magnitude = 1 + np.convolve(rng.normal(0, 0.05, 60 * RATE), np.ones(10), "same")
    running = sosfilt(butter(2, (0.5, 11), "bandpass", fs=RATE, output="sos"), magnitude - 1)
    _, features = measure(upright(magnitude[3000:] - 1), 30, RATE)
    assert features["integral"] == pytest.approx(np.abs(running[3000:]).sum() / RATE, rel=0.01)


def test_a_still_tilted_wrist():
    tilt = math.radians(30)
    count, features = measure(np.tile([0, math.sin(tilt), math.cos(tilt)], (3000, 1)), 30, RATE)
    assert (count, features["still_seconds"], features["acc_entropy"]) == (0, 30, 0)
    assert (features["inclination_y"], features["inclination_z"]) == pytest.approx((60, 30))
    assert not any(name.startswith("gyro") for name in features)


def test_a_slow_turn_has_an_angle_but_no_count():
    angle = np.radians(np.clip((TIME - 5) * 4.5, 0, 90))
    count, features = measure(np.column_stack([np.sin(angle), 0 * TIME, np.cos(angle)]), 30, RATE)
    assert (count, features["turn_degrees"]) == (0, pytest.approx(90))


def test_tilmannes_periods_and_the_stillness_after_them():
    bursts = ((2, 2.5), (10, 12), (20, 21))
    moving = np.any([(start <= TIME) & (end - 0.1 > TIME) for start, end in bursts], axis=0)
    _, features = measure(upright(sine(5, 0.2) * moving), 30, RATE)
    names = ("moving_halves", "movement_periods", "longest_period_halves", "joined_halves")
    assert [features[name] for name in names] == [1 + 4 + 2, 3, 4, 4 + 2]
    assert features["still_seconds"] == pytest.approx(9.1, abs=0.05)


def test_the_gyroscope_has_luedtkes_features_too():
    samples = np.column_stack([upright(0 * TIME), 50 + sine(2, 10), 0 * TIME, 0 * TIME])
    assert measure(samples, 30, RATE)[1]["gyro_variance"] == pytest.approx(50, rel=0.03)


def test_missing_samples_are_made_up_for_but_not_invented():
    samples = upright(sine(2.5))
    samples[2000:] = np.nan
    assert measure(samples, 30, RATE)[0] == pytest.approx(85 * 30 * 0.4, rel=0.03)
    samples[1400:] = np.nan
    assert measure(samples, 30, RATE) is None


def test_time_since_movement_runs_on_over_still_epochs():
    stills = [30, 4, 30, 30, None, 30, 0]
    epochs = [Epoch(0, 30, 0, features=None if s is None else {"still_seconds": s}) for s in stills]
    counted, _ = with_time_since_movement(epochs, 100)
    assert [e.reading(SINCE_MOVEMENT) for e in counted] == [130, 4, 34, 64, None, 30, 0]
