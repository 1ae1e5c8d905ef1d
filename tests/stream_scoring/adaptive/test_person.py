import numpy as np
import pytest

from stream_scoring.adaptive.habit import AROUND_NOW
from stream_scoring.adaptive.person import COLUMNS, STATE_DTYPE, learn_person
from tests.support.labelled import DAY, simulated_counts, usual_rest

COUNTS = simulated_counts(usual_rest(5))


def learned(counts, first_step=0, state=None):
    state = np.zeros(1, STATE_DTYPE) if state is None else state
    return learn_person(state, np.asarray(counts, float)[None], np.array([first_step]))[0]


@pytest.mark.parametrize("gain", [1e-3, 1, 20, 1e6])
def test_the_scale_is_near_the_upper_quartile_of_movement_on_any_device(gain):
    quartile = np.percentile(COUNTS[COUNTS > 0], 75) * gain
    assert learned(COUNTS * gain)[-1, COLUMNS.scale] == pytest.approx(quartile, rel=0.15)


@pytest.mark.parametrize(
    "counts",
    [np.append(COUNTS, 1e12), np.append(COUNTS, np.zeros(7 * DAY)), COUNTS + 2],
    ids=["one absurd count", "a week in a drawer", "a noise floor"],
)
def test_the_scale_is_not_misled(counts):
    expected = learned(COUNTS)[-1, COLUMNS.scale]
    assert learned(counts)[-1, COLUMNS.scale] == pytest.approx(expected, rel=0.1)


def test_the_scale_follows_a_lasting_change():
    profile = learned(np.concatenate([COUNTS, *[COUNTS / 4] * 3]))
    expected = profile[len(COUNTS), COLUMNS.scale] / 4
    assert profile[-1, COLUMNS.scale] == pytest.approx(expected, rel=0.15)


def test_the_habit_knows_that_bed_time_is_an_hour_away():
    habit = learned(COUNTS)[4 * DAY + 13 * 60, COLUMNS.habit][: len(AROUND_NOW)]
    assert (habit > 0).tolist() == (AROUND_NOW >= 2).tolist()


def test_any_chunking_beside_any_other_subject_gives_the_same_profile():
    whole, state, at = learned(COUNTS, 1007), np.zeros(2, STATE_DTYPE), 0
    random = np.random.default_rng(0)
    while at < len(COUNTS):
        piece = COUNTS[at : at + random.choice([0, 1, 1, 7, 50, 1500])]
        profile = learn_person(state, np.stack([piece, piece * 999]), np.array([1007, 333]) + at)
        np.testing.assert_array_equal(profile[0], whole[at : at + len(piece) + 1])
        at += len(piece)


@pytest.mark.parametrize("gap", [DAY, DAY + 17, 3 * DAY + 700])
def test_a_jump_leaves_the_state_that_missing_steps_leave(gap):
    filled, jumped = np.zeros(1, STATE_DTYPE), np.zeros(1, STATE_DTYPE)
    learned(np.append(COUNTS, np.full(gap, np.nan)), 11, filled)
    learned(COUNTS, 11, jumped)
    learned([], 11 + len(COUNTS) + gap, jumped)
    assert jumped.tobytes() == filled.tobytes()
