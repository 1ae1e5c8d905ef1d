"""The papers' fixed formulas, written out as printed, on real counts."""

import math
from statistics import mean, stdev

import pytest

from stream_scoring.epochs import SleepStage, State
from tests.support.published import (
    assert_same_with_both_states,
    half_minutes_in_the_lab,
    minutes_at_home,
    scored,
)


def test_webster_is_equation_6(test_data):
    def asleep(x, i):
        d = 0.025 * (
            0.15 * x[i - 4] + 0.15 * x[i - 3] + 0.15 * x[i - 2] + 0.08 * x[i - 1]
            + 0.21 * x[i] + 0.12 * x[i + 1] + 0.13 * x[i + 2]
        )  # fmt: skip
        return round(d, 9) < 1

    minutes = minutes_at_home(test_data, 3000)
    expected = [asleep(minutes, i) for i in range(4, 2998)]
    assert_same_with_both_states(scored("webster", minutes)[4:-2], expected)

    halves = half_minutes_in_the_lab(test_data)
    largest = [max(pair) for pair in zip(halves[::2], halves[1::2], strict=True)]
    expected = [asleep(largest, i) for i in range(4, len(largest) - 2)]
    assert_same_with_both_states(scored("webster", halves, 30)[::2][4:-2], expected)


def test_sadeh_1989_is_its_equation(test_data):
    a = minutes_at_home(test_data, 1500)

    def ps(i):
        return (
            4.532 - 0.06828 * a[i] - 0.0385 * stdev(a[i - 5 : i]) - 0.038 * stdev(a[i - 9 : i])
            + 0.0298 * min(a[i + 1], a[i + 2]) - 0.0299 * stdev(a[i - 2 : i])
        )  # fmt: skip

    expected = [ps(i) >= 0 for i in range(9, 1498)]
    assert_same_with_both_states(scored("sadeh-1989", a)[9:-2], expected)


def test_sadeh_infant_is_equations_7_to_9(test_data):
    a = minutes_at_home(test_data, 1500)

    def state(i):
        window = a[i - 5 : i + 6]
        nzw, nth = window.count(0), sum(count >= 100 for count in window)
        ntl = 11 - nzw - nth
        s5, m1, lw4 = stdev(a[i - 5 : i + 1]), mean(a[i - 1 : i + 1]), min(a[i : i + 5])
        # fmt: off
        pqs = -15.94 + 3.223*nzw + 2.138*ntl + 1.1036*nth + 0.0466*s5 + 0.00292*m1 + 0.0106*lw4
        pas = -5.134 + 1.696*nzw + 2.062*ntl + 0.9568*nth + 0.0585*s5 + 0.00556*m1 + 0.0105*lw4
        paw = -25.638 + 1.714*nzw + 3.0168*ntl + 4.064*nth + 0.1066*s5 + 0.0386*m1 + 0.016*lw4
        # fmt: on
        return max((pqs, SleepStage.QUIET_SLEEP), (pas, SleepStage.ACTIVE_SLEEP), (paw, State.WAKE))

    expected = [state(i)[1] for i in range(5, 1495)]
    assert len(set(expected)) == 3
    assert scored("sadeh-infant", a, staging=True)[5:-5] == expected
    assert scored("sadeh-infant", a)[5:-5] == [int(each != State.WAKE) for each in expected]


def test_sazonov_is_equations_9_and_10(test_data):
    def asleep(x, i):
        eta = (
            1.99604 - 0.1945 * x[i] - 0.09746 * x[i - 1] - 0.09975 * x[i - 2] - 0.10194 * x[i - 3]
            - 0.08917 * x[i - 4] - 0.08108 * x[i - 5] - 0.07494 * x[i - 6] - 0.073 * x[i - 7]
            - 0.10207 * x[i - 8]
        )  # fmt: skip
        return 1 / (1 + math.exp(min(-eta, 700))) >= 0.5

    halves = half_minutes_in_the_lab(test_data)
    expected = [asleep(halves, i) for i in range(8, len(halves))]
    assert_same_with_both_states(scored("sazonov", halves, 30)[8:], expected)
    assert scored("sazonov", halves, 30, provisional=True) == scored("sazonov", halves, 30)

    minutes = minutes_at_home(test_data, 1500)
    split = [count / 2 for count in minutes for _ in range(2)]
    expected = [asleep(split, i) for i in range(8, len(split), 2)]
    assert_same_with_both_states(scored("sazonov", minutes)[4:], expected)


@pytest.mark.parametrize("spec", ["webster", "sadeh-1989", "sadeh-infant", "sazonov", "pires"])
def test_scale_multiplies_the_counts(spec):
    counts = [(at * 37 % 101) * 2 ** (at / 60 - 9) for at in range(800)]
    expected = scored(spec, [count * 0.125 for count in counts])
    assert_same_with_both_states(scored(f"{spec}:scale=0.125", counts), expected)
    assert scored(spec, counts) != expected
