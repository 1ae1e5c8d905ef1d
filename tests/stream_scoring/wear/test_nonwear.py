import numpy as np
import pytest

from stream_scoring.epochs import State, Track
from stream_scoring.models.files import ModelOptions
from stream_scoring.wear.nonwear import NonWear
from tests.support.labelled import DAY, scored, simulated_counts, usual_rest
from tests.support.streams import Run, epochs_of

COUNTS = simulated_counts(usual_rest(4))


def on_the_table(start, minutes):
    counts = COUNTS.copy()
    counts[start : start + minutes] = 0
    counts[start + 40 : start + minutes - 10 : 100] = 60
    return counts


@pytest.mark.parametrize(("start", "minutes"), [(200, 90), (200, 300), (780, 600)])
@pytest.mark.parametrize("floor", [0, 3])
@pytest.mark.parametrize("spec", ["adaptive", "sadeh+nonwear"])
def test_a_watch_on_the_table_is_found_by_day_or_overnight(start, minutes, floor, spec):
    spell = slice(3 * DAY + start, 3 * DAY + start + minutes)
    off = (
        scored(on_the_table(spell.start, minutes) + floor, spec).final[Track.SLEEP]
        == State.OFF_WRIST
    )
    assert off[spell].mean() > 0.9
    assert off.sum() - off[spell].sum() < 10


def test_seventy_motionless_minutes_in_the_night_are_sleep():
    counts, spell = COUNTS.copy(), slice(3 * DAY + 1000, 3 * DAY + 1070)
    counts[spell] = 0
    assert np.mean(scored(counts).final[Track.SLEEP][spell] == State.SLEEP) > 0.9


def test_a_watch_that_was_never_worn_gives_no_sleep():
    assert (scored(np.zeros(DAY)).final[Track.SLEEP] == State.SLEEP).mean() < 0.02


def test_days_in_a_drawer_with_stray_bumps_never_become_sleep():
    bumps = (np.random.default_rng(0).random(5 * DAY) < 0.01) * 60
    states = scored(np.append(COUNTS, bumps)).final[Track.SLEEP][len(COUNTS) :]
    assert np.mean(states == State.OFF_WRIST) > 0.97


def test_the_devices_own_flag_wins():
    epochs = [epoch._replace(off_wrist=False) for epoch in epochs_of([0.0] * 400)]
    assert State.OFF_WRIST not in Run("adaptive").feed(epochs, close=True).states()


def test_a_still_spell_holds_finals_for_under_two_hours():
    run = Run("adaptive+nonwear").feed(epochs_of([300.0] * 200 + [0.0] * 300))
    assert len(run.finals[Track.SLEEP]) == 500 - 119


def test_no_step_after_the_stated_wait_matters():
    detector, random = NonWear(ModelOptions(), 60), np.random.default_rng(0)
    size = detector.history + 1 + detector.lookahead
    rates = random.choice([0, 0.01, 0.05, 0.2, 0.9], (3000, size // 40)).repeat(40, axis=1)
    windows = (random.random(rates.shape) < rates) * 200.0
    profile = np.tile(
        detector.learn(np.zeros(1, detector.state_dtype), COUNTS[None], np.array([0]))[0, 3000],
        (len(windows), 1),
    )
    off, wait = detector.final(windows, profile)
    assert 0 < off.mean() < 1
    later = np.arange(size) > detector.history + wait[:, None]
    for filling in (np.nan, 0, 500):
        np.testing.assert_array_equal(
            detector.final(np.where(later, filling, windows), profile), (off, wait)
        )
