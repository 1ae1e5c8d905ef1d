import numpy as np
import pytest

from stream_scoring.daily.minutes import ScoredEpochs


def random_epochs(times):
    random, size = np.random.default_rng(1), len(times)
    sleep, rest, *provisional = random.integers(0, 4, (4, size)).astype(np.int8)
    marker, final = random.random((2, size)) < 0.5
    count, off_wrist = random.choice([0, 8, 30, np.nan], size), random.choice([0, 1, np.nan], size)
    return [times, np.full(size, 60), count, sleep, rest, marker, final, off_wrist, *provisional]


@pytest.mark.parametrize("late_by", [0, 29, 30, 59])
@pytest.mark.parametrize("steps", [[60], [60, 60, 180]])
def test_epochs_of_a_minute_give_what_two_halves_of_each_would(late_by, steps):
    times = 600 + late_by + np.cumsum(steps * 40)
    whole = random_epochs(times)
    halves = [np.repeat(values, 2) for values in whole]
    halves[0] = np.add.outer((times + 30) // 60 * 60, [0, 30]).ravel()
    halves[1], halves[2] = halves[1] // 2, halves[2] / 2
    for span in ((0, 20_000 * 60), (900, 1800), (0, 300)):
        found, expected = (ScoredEpochs(*each).minutes(*span) for each in (whole, halves))
        np.testing.assert_equal(vars(found), vars(expected))
