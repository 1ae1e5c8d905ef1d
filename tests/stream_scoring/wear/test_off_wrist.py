import numpy as np
import pytest

import sleepward
from ingest.files.reader import read_recording
from stream_scoring.operators import SpecOptions
from stream_scoring.wear.off_wrist import OffWrist
from tests.support.labelled import DAY, simulated_counts, usual_rest

COUNTS = simulated_counts(usual_rest(2))
NIGHT = slice(DAY + 900, DAY + 1200)


def off_wrist(counts, temperature=None):
    return sleepward.score(counts, temperature=temperature) == "off_wrist"


def with_table(spell, bumps):
    counts = COUNTS.copy()
    counts[spell] = 0
    counts[spell][::12] = bumps
    return counts


def test_light_bumps_are_a_table_and_as_many_turns_are_a_sleeper():
    assert off_wrist(with_table(NIGHT, bumps=4))[NIGHT].all()
    assert not off_wrist(with_table(NIGHT, bumps=150)).any()


@pytest.mark.parametrize("usual", [24.0, 33.0])
@pytest.mark.parametrize("every", [1, 10])
def test_cold_is_judged_against_the_devices_own_level(usual, every):
    counts, celsius = with_table(NIGHT, bumps=150), np.full(len(COUNTS), usual)
    celsius[NIGHT] -= 5
    celsius[300:360] -= 5  # a walk outdoors
    celsius[np.arange(len(celsius)) % every > 0] = np.nan
    found = off_wrist(counts, celsius)
    assert found[NIGHT].mean() > 0.95
    assert found.sum() - found[NIGHT].sum() <= 1


def test_a_table_that_hums_is_found():
    counts = with_table(NIGHT, bumps=0)
    counts[NIGHT][::3] = 2
    assert off_wrist(counts)[NIGHT].all()


@pytest.mark.parametrize(("celsius", "unworn"), [(21.0, True), (26.0, False)])
def test_room_temperature_is_cold_until_the_usual_level_is_known(celsius, unworn):
    counts = np.append(np.zeros(45), COUNTS[:300])
    assert (off_wrist(counts, np.full(len(counts), celsius))[1:45] == unworn).all()


def test_a_warm_wrist_is_worn_however_still():
    assert not off_wrist(with_table(NIGHT, bumps=0), np.full(len(COUNTS), 33)).any()


def test_a_sensors_code_for_no_reading_is_not_cold():
    celsius = np.full(len(COUNTS), 33.0)
    celsius[NIGHT] = -127
    assert not off_wrist(COUNTS, celsius).any()


def test_lost_messages_do_not_hide_a_table():
    counts = with_table(NIGHT, bumps=0)
    counts[::50] = np.nan
    assert off_wrist(counts)[NIGHT].mean() > 0.97


def test_a_real_night_on_the_table_is_found_from_counts_alone(test_data):
    recording = read_recording(test_data / "rest-diaries" / "m208.csv.gz")
    celsius = np.array([epoch.temperature for epoch in recording.epochs], float)
    found = off_wrist(recording.count)
    assert found[(celsius < 25.5) & (recording.count == 0)].mean() > 0.8
    assert found[celsius > 30].mean() < 0.02


def test_what_is_learned_does_not_depend_on_chunks():
    detector, random = OffWrist(SpecOptions(), 60), np.random.default_rng(0)
    counts = np.tile(COUNTS, 3) + random.normal(60, 3, 3 * len(COUNTS)).astype(np.float32)
    celsius = np.where(
        random.random(len(counts)) < 0.2, random.integers(25, 35, len(counts)), np.nan
    )
    steps = np.stack([counts, celsius])[None]
    at_once, state, at = np.zeros(1, detector.state_dtype), np.zeros(2, detector.state_dtype), 0
    whole = detector.learn(at_once, steps, np.array([1007]))[0]
    while at < len(counts):
        piece = steps[..., at : at + random.choice([0, 1, 7, 50, 900])]
        profile = detector.learn(state, np.vstack([piece, piece]), np.array([1007, 333]) + at)
        np.testing.assert_array_equal(profile[0], whole[at : at + piece.shape[-1] + 1])
        at += piece.shape[-1]
    assert state[:1].tobytes() == at_once.tobytes()


def test_no_step_after_the_stated_wait_matters():
    detector, random = OffWrist(SpecOptions(), 60), np.random.default_rng(0)
    size = detector.history + 1 + detector.lookahead
    rates = random.choice([0, 0.01, 0.05, 0.2, 0.9], (2000, size // 29)).repeat(29, axis=1)
    windows = (random.random(rates.shape) < rates) * random.choice([2.0, 200], rates.shape)
    profile = np.column_stack([np.zeros(2000), np.full(2000, 10), np.arange(2000) % 4])
    off, wait = detector.final(windows, profile)
    assert 0 < off.mean() < 1
    later = np.arange(size) > detector.history + wait[:, None]
    for filling in (np.nan, 0, 500):
        np.testing.assert_array_equal(
            detector.final(np.where(later, filling, windows), profile), (off, wait)
        )
