import numpy as np
import pytest

from stream_scoring.adaptive.floor import FLOOR_STATE, learn_floor
from tests.support.labelled import DAY, simulated_counts, usual_rest

COUNTS = simulated_counts(usual_rest(3))


def floors(counts):
    return learn_floor(np.zeros(1, FLOOR_STATE), counts[None], np.array([7]))[0]


@pytest.mark.parametrize("counts", [COUNTS, np.full(DAY, 300.0)], ids=["clean", "one count"])
def test_no_floor_is_found_where_there_is_no_sign_of_one(counts):
    assert not floors(counts).any()


def test_the_floor_lies_two_and_a_half_to_six_sd_above_the_noises_mean():
    found = floors(COUNTS + np.random.default_rng(0).normal(100, 5, len(COUNTS)))[DAY:]
    assert 112.5 < found.min() <= found.max() < 130


def test_a_floor_that_appears_holds_after_the_last_busy_hour_is_forgotten():
    night = COUNTS[: DAY + 1300]
    stuck = np.random.default_rng(0).normal(60, 3, 36 * 60)
    assert floors(np.append(night, stuck))[len(night) + 120 :].min() > 60
