"""Crespo, González and Pires, against slow transcriptions of González's equations.

The transcriptions hold whole lists. They take from the streaming forms only what the docstrings
declare: trailing percentiles, no padding, and a fixed lag.
"""

import math
from itertools import groupby, product
from statistics import median

import numpy as np
import pytest
from scipy.optimize import nnls

from stream_scoring.scorers.gonzalez import features_of
from stream_scoring.signals.online_network import FIRST_WEIGHTS
from tests.support.published import (
    REST,
    around,
    assert_same_with_both_states,
    minutes_at_home,
    scored,
)


def trailing_percentiles(values, share, cap=0.25):
    """After each value: every 20th so far, in whole days once there is one."""
    percentiles = []
    for t in range(len(values)):
        sample = values[: t + 1 : 20]
        days = min(len(sample) // 72, 7)
        sample = sorted(sample[-days * 72 :])
        value = sample[int(share * len(sample))]
        percentiles.append(value if days else min(value, cap * sample[-1]))
    return percentiles


def in_run_longer_than(marks, limit):
    runs = [list(run) for _, run in groupby(marks)]
    return [mark and len(run) > limit for run in runs for mark in run]


def closing_then_opening(y, length):
    for operator in (max, min, min, max):
        y = [operator(around(y, t, length // 2)) for t in range(len(y))]
    return y


def test_crespo_is_equations_19_to_29(test_data):
    s = minutes_at_home(test_data, 2400)
    times = range(len(s))
    a = in_run_longer_than([count == 0 for count in s], 15)
    s_t = trailing_percentiles(s, 0.33)
    x = [s_t[min(t + 15, len(s) - 1)] if a[t] else s[t] for t in times]
    x_f = [median(around(x, t, 30 * 8)) for t in times]
    y1 = [x_f[t] > p for t, p in enumerate(trailing_percentiles(x_f, 8 / 24))]
    y_e = closing_then_opening(y1, 61)

    at_rest = in_run_longer_than([s[t] == 0 and not y_e[t] for t in times], 30)
    active = in_run_longer_than([s[t] == 0 and y_e[t] for t in times], 2)
    valid = [None if at_rest[t] or active[t] else s[t] for t in times]
    x_fa = [median(v for v in around(valid, t, 30 * 8) if v is not None) for t in times]
    y2 = [x_fa[t] > p for t, p in enumerate(trailing_percentiles(x_fa, 8 / 24))]
    o = closing_then_opening(y2, 2 * (61 - 1) + 1)

    assert o != y_e
    assert_same_with_both_states(scored("crespo", s, track=REST), [not awake for awake in o])


def gonzalez_rough(s):
    """The preprocessed counts, the minute when wear begins, and eq. 33."""
    x = list(s)
    for start in range(len(s) - 119):
        if not any(s[start : start + 120]):
            for t in range(start, start + 120):
                x[t] = max(1, *s[: t + 120])
    worn = next(t for t in range(len(s)) if sum(c > 0 for c in s[t : t + 20]) > 20 * 3 / 4)
    x_f = [median(around(x, t, 30)) for t in range(len(s))]
    p = [0] * worn + trailing_percentiles(x_f[worn:], 8 / 24, cap=0.1)
    return x, worn, closing_then_opening([x_f[t] > p[t] for t in range(len(s))], 61)


@pytest.fixture(scope="module")
def with_time_off(test_data):
    """Real minutes, switched on early and taken off for three hours on the second afternoon."""
    s = [0] * 200 + minutes_at_home(test_data, 3700)
    s[1700:1880] = [0] * 180
    return s, *gonzalez_rough(s)


def test_gonzalez_rough_estimate_is_equations_31_to_33(with_time_off):
    s, _, _, y_e = with_time_off
    assert all(y_e[1700:1880])
    assert_same_with_both_states(scored("gonzalez:refine=none", s), [not y for y in y_e])


def appendix_e(window):
    q1, q3 = np.percentile(window, [25, 75], method="hazen")
    mode = min(window, key=lambda count: (-window.count(count), count))
    levels = median(window), q3 - q1, np.mean(window), np.std(window), max(window), min(window)
    return [math.log(1 + level) / 4 - 0.5 for level in (*levels, mode)] + [
        window.count(0) / 5 - 0.5
    ]


def test_gonzalez_features_give_a_row_of_figure_26():
    features = features_of(np.array([[0, 0, 3, 0, 0.0]]))[0]
    middle, iqr, mean, _, most, least, mode = np.expm1((features[:7] + 0.5) * 4)
    assert [middle, iqr, mean, most, least, mode] == pytest.approx([0, 0.75, 0.6, 3, 0, 0])
    assert (features[7] + 0.5) * 5 == pytest.approx(4)


class Perceptrons:
    """Appendix C, with the gradient of the cross-entropy written out."""

    def __init__(self):
        self.examples, self.hidden, self.output = ([], []), FIRST_WEIGHTS.copy(), np.zeros(7)

    def forward(self, features):
        inputs = np.c_[features, np.ones(len(features))]
        units = np.c_[np.tanh(inputs @ self.hidden), np.ones(len(features))]
        return inputs, units, units @ self.output

    def learn(self, features, awake):
        self.examples[awake].append(np.float16(features))
        if sum(map(len, self.examples)) % 12 or not all(self.examples):
            return
        for _ in range(6):
            hidden, output = 0, 0
            for label, examples in enumerate(self.examples):
                inputs, units, odds = self.forward(examples[-144:])
                error = (1 / (1 + np.exp(-odds)) - label) / (2 * len(odds))
                output += units.T @ error
                hidden += inputs.T @ (error[:, None] * self.output * (1 - units**2))[:, :-1]
            self.hidden, self.output = self.hidden - hidden, self.output - output


@pytest.mark.parametrize("rule", ["paper", "split"])
def test_gonzalez_network_moves_transitions_as_in_section_3_3(with_time_off, rule):
    s, x, worn, y_e = with_time_off
    network, awake = Perceptrons(), list(y_e)
    for now in range(64, len(s) - 63):
        start = now - 64
        if start % 5 == 0 and start >= worn and len(set(y_e[max(0, start - 60) : now + 1])) == 1:
            network.learn(appendix_e(x[start : start + 5]), int(y_e[start]))
        if y_e[now] != y_e[now - 1] and min(map(len, network.examples)) >= 24:
            hours = range(now - 60, now + 60)
            odds = network.forward([appendix_e(x[t - 2 : t + 3]) for t in hours])[-1]
            for_new = odds if y_e[now] else -odds
            if rule == "paper":
                for t in hours:
                    if for_new[t - hours[0]] < 0:
                        awake[now : t + 1] = [y_e[now - 1]] * len(awake[now : t + 1])
            else:
                best = hours[0] + max(range(121), key=lambda at: sum(for_new[at:]))
                awake[best:now] = [y_e[now]] * len(awake[best:now])
                awake[now:best] = [y_e[now - 1]] * len(awake[now:best])
    assert awake != y_e
    found = scored(f"gonzalez:refine={rule}", s)
    assert_same_with_both_states(found[:-125], [not y for y in awake[:-125]])


def test_gonzalez_keeps_sound_sleep_that_the_papers_rule_calls_off_the_wrist():
    day = [200 + 13 * (minute % 17) for minute in range(960)]
    night = [40 * (minute % 25 == 0) for minute in range(480)]
    counts, second_night = (day + night) * 2 + day, slice(2420, 2860)
    assert set(scored("gonzalez", counts)[second_night]) == {1}
    assert set(scored("gonzalez:wear_share=0.1", counts)[second_night]) == {0}


def test_pires_is_equations_10_to_17(test_data):
    s, gamma, lag = minutes_at_home(test_data, 1500)[300:900], 30, 60
    r = np.arange(32) + 0.5

    def p_d(c, sigma):
        bell = np.exp(-((r - c) ** 2) / (2 * sigma**2))
        return math.sqrt(2 / math.pi) * (r > c) * (r - c) ** 2 / sigma**3 * bell

    def p_n(c, sigma):
        return np.exp(-((r - c) ** 2) / (2 * sigma**2)) / (math.sqrt(2 * math.pi) * sigma)

    days = [p_d(*shape) for shape in product((-4, -2, 0, 2), (3, 4.5, 7, 10))]
    nights = [p_n(*shape) for shape in product((0.5, 1), (0.4, 0.6, 0.9))]
    mixtures = [np.column_stack(pair) for pair in product(days, nights)]

    def sw(window):
        h = np.histogram(window, np.arange(34) * 20)[0][:32] / len(window)
        (alpha, beta), _ = min((nnls(mixture, h) for mixture in mixtures), key=lambda fit: fit[1])
        return alpha - beta

    best, ends = {0: (0, []), 1: (0, [])}, []
    for n in range(-7, len(s)):  # the first windows are centred before the recording
        value = sw(s[max(0, n - 7) : n + 8])
        best = {
            new: min(
                (energy + value * (1 - 2 * new) + gamma * abs(new - old), [*path, new])
                for old, (energy, path) in best.items()
            )
            for new in (0, 1)
        }
        ends.append(min(best.values())[1])
    expected = [ends[n + lag][n] == 0 for n in range(7, len(ends) - lag)]
    assert_same_with_both_states(scored("pires", s)[:-lag], expected)
