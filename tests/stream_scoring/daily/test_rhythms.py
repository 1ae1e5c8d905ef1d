import json
import math
from datetime import UTC, date

import numpy as np
import pytest
from scipy.signal import lombscargle

from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.rhythms import dominant_period, measure_rhythm, rhythm_window
from stream_scoring.epochs import State
from tests.support.days import BERLIN, Days

DAY = date(2026, 1, 11)
HOURS = np.arange(7 * 1440) / 60


def rhythm_of(counts, asleep=None):
    sleep = np.where(np.isnan(counts), State.MISSING, counts == 0 if asleep is None else asleep)
    sleep, no = sleep.astype(np.int8), np.zeros(len(counts), bool)
    minutes = Minutes(
        rhythm_window(DAY, UTC).start, counts, sleep, sleep, no, ~no, counts, no, sleep, sleep
    )
    return measure_rhythm(DAY, minutes, UTC)


def cosine(period=24):
    return 200 + 150 * np.cos(2 * np.pi * (HOURS - 15) / period)


def square():
    return np.where((HOURS % 24 >= 8) & (HOURS % 24 < 22), 300.0, 0.0)


def test_a_cosine():
    rhythm = rhythm_of(cosine())
    assert (rhythm.mesor_counts, rhythm.amplitude_counts) == (200, 150)
    assert (rhythm.acrophase_clock_minutes, rhythm.dominant_period_hours) == (900, 24)
    assert rhythm.interdaily_stability == 1
    assert rhythm.intradaily_variability == pytest.approx(2 - 2 * math.cos(math.pi / 12), abs=5e-4)
    # The mean of a cosine over a window around its peak is a sinc.
    l5, m10 = 200 - 150 * np.sinc(5 / 24), 200 + 150 * np.sinc(10 / 24)
    assert (rhythm.l5_counts, rhythm.m10_counts) == pytest.approx((l5, m10), abs=0.01)
    assert rhythm.relative_amplitude == pytest.approx((m10 - l5) / (m10 + l5), abs=1e-4)
    assert (rhythm.l5_onset_clock_minutes, rhythm.m10_onset_clock_minutes) == (30, 600)


def test_a_square_wave():
    rhythm = rhythm_of(square())
    steps, variance = 14 / 167, (14 / 24) * (10 / 24)
    assert rhythm.intradaily_variability == pytest.approx(steps / variance, abs=1e-4)
    assert (rhythm.l5_counts, rhythm.m10_counts, rhythm.relative_amplitude) == (0, 300, 1)
    assert (rhythm.interdaily_stability, rhythm.sleep_regularity_index) == (1, 100)
    assert (rhythm.coverage_percent, rhythm.sri_coverage_percent) == (100, 100)


def test_noise_equals_the_textbook_formulas():
    counts = np.random.default_rng(1).exponential(100, len(HOURS))
    x = counts.reshape(168, 60).mean(axis=1)
    total = ((x - x.mean()) ** 2).sum()
    stability = 168 * ((x.reshape(7, 24).mean(axis=0) - x.mean()) ** 2).sum() / (24 * total)
    variability = 168 * (np.diff(x) ** 2).sum() / (167 * total)
    rhythm = rhythm_of(counts)
    assert rhythm.interdaily_stability == pytest.approx(stability, abs=1e-4)
    assert rhythm.intradaily_variability == pytest.approx(variability, abs=1e-4)


def test_l5_may_span_midnight():
    rhythm = rhythm_of(np.where((HOURS % 24 >= 22) | (HOURS % 24 < 3), 10.0, 100.0))
    assert (rhythm.l5_counts, rhythm.l5_onset_clock_minutes) == (10, 22 * 60)


def test_sleep_that_flips_each_day_has_the_lowest_regularity():
    assert rhythm_of(cosine(), asleep=HOURS // 24 % 2).sleep_regularity_index == -100


@pytest.mark.parametrize("period", [22.5, 25.0])
def test_a_free_running_period(period):
    assert rhythm_of(cosine(period)).dominant_period_hours == period


def test_the_period_is_the_peak_of_scipys_periodogram():
    hourly = np.random.default_rng(2).normal(size=168)
    hourly[40:70] = np.nan
    hours, periods = np.flatnonzero(np.isfinite(hourly)), np.arange(160, 321) / 10
    power = lombscargle(hours, hourly[hours], 2 * np.pi / periods, floating_mean=True)
    assert dominant_period(hourly) == periods[power.argmax()]


def test_a_sensor_stuck_at_a_fraction_has_no_rhythm_however_its_gaps_fall():
    counts = np.full(len(HOURS), 0.1)
    counts[1000:1500] = counts[::97] = np.nan
    rhythm = rhythm_of(counts)
    assert (rhythm.l5_counts, rhythm.l5_onset_clock_minutes) == (0.1, None)
    assert (rhythm.interdaily_stability, rhythm.dominant_period_hours) == (None, None)


def test_gaps_lower_the_coverage_and_move_no_measure():
    counts = cosine()
    counts[(HOURS >= 34) & (HOURS < 46) | (HOURS >= 106) & (HOURS < 118)] = np.nan
    whole, gapped = rhythm_of(cosine()), rhythm_of(counts, asleep=HOURS % 24 < 7)
    for name in ("l5_counts", "m10_counts", "mesor_counts", "amplitude_counts"):
        assert getattr(gapped, name) == pytest.approx(getattr(whole, name), abs=1e-3)
    assert (gapped.interdaily_stability, gapped.sleep_regularity_index) == (1, 100)
    assert gapped.intradaily_variability == pytest.approx(whole.intradaily_variability, rel=0.05)
    assert (gapped.coverage_percent, gapped.sri_coverage_percent) == (85.7, 66.7)


@pytest.mark.parametrize(
    "counts",
    [
        np.zeros(len(HOURS)),
        np.full(len(HOURS), np.nan),
        np.where(HOURS > 120, cosine(), np.nan),
        np.where(HOURS % 24 > 8, cosine(), np.nan),
    ],
    ids=["flat", "empty", "two days", "never worn at night"],
)
def test_what_cannot_be_measured_is_unknown(counts):
    rhythm = rhythm_of(counts)
    assert (rhythm.interdaily_stability, rhythm.relative_amplitude) == (None, None)
    assert json.loads(json.dumps(rhythm.as_json(UTC), allow_nan=False))["date"] == "2026-01-11"


@pytest.mark.parametrize("first", ["2026-03-24", "2026-10-20"])
def test_a_routine_kept_by_the_clock_stays_stable_when_the_clocks_change(first):
    days = Days(9, first, zone=BERLIN).nights()
    days.count = np.where(days.sleep == State.SLEEP, 0.0, 300.0)
    rhythm = days.report().rhythms[8]
    assert (rhythm.interdaily_stability, rhythm.coverage_percent) == (1, 100)
