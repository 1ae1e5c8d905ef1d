"""The learned scorers, against their equations written out over the shipped parameters."""

import json
import math
from functools import cache
from statistics import fmean, stdev

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from ingest.files.reader import read_recording
from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.errors import InputError
from stream_scoring.models.files import SHIPPED_MODELS
from stream_scoring.offline.arrays import EpochArrays, final_states
from stream_scoring.scorers.spec import build_chain
from stream_scoring.scorers.tilmanne_features import TABLE_4
from stream_scoring.training.published.registry import LEARNED
from tests.support.published import (
    REST,
    SLEEP,
    assert_same_with_both_states,
    half_minutes_in_the_lab,
    linear,
    minutes_at_home,
    scored,
    shipped,
)


@pytest.fixture
def unscaled(tmp_path, monkeypatch):
    """The shipped parameters on counts as they are, which is what the equations describe."""
    for path in SHIPPED_MODELS.glob("*.json"):
        text = path.read_text().replace('"per_person":true', '"per_person":false')
        (tmp_path / path.name).write_text(text)
    monkeypatch.setattr("stream_scoring.models.files.SHIPPED_MODELS", tmp_path)


@pytest.mark.parametrize("spec", LEARNED)
@pytest.mark.parametrize("name", ["rest-actiwatch/C1025-d470", "rest-diaries/m204"])
def test_a_shipped_model_finds_the_nights_on_any_device(test_data, spec, name):
    counts, resting = first_days(test_data / f"{name}.csv.gz")
    for states in final_states(Pipeline(spec, 60), EpochArrays.of_counts(counts, 60, 0)):
        assert np.mean(states[resting == 1] == 1) > 0.7
        assert np.mean(states[resting == 0] == 1) < 0.3


@cache
def first_days(path):
    recording = read_recording(path, labels=True)
    return recording.count[:4320], recording.labels["rest"][:4320]


@pytest.fixture(params=["sleep", "rest"])
def case(request, test_data, unscaled):
    """A track's name, its data in half minutes, and a scorer's states for them or their minutes."""
    if request.param == "sleep":
        halves = half_minutes_in_the_lab(test_data)
        return "sleep", halves, 1, lambda spec: scored(spec, halves, 30, SLEEP)
    minutes = minutes_at_home(test_data, 1200)
    halves = [count / 2 for count in minutes for _ in range(2)]
    return "rest", halves, 2, lambda spec: scored(spec, minutes, 60, REST)


def assert_equal_inside(case, spec, asleep):
    _, halves, per_epoch, states = case
    inside = range(44, len(halves) - 44, per_epoch)
    found = states(spec)
    assert_same_with_both_states([found[i // per_epoch] for i in inside], list(map(asleep, inside)))


def walk(tree, features):
    row = 0
    while row >= 0:
        feature, threshold, at_most, above = tree["decisions"][row]
        row = at_most if features[feature] <= threshold else above
    return row == -2


def test_sazonov_extended_weighs_eight_epochs_on_each_side(case):
    weights, x = shipped("sazonov-extended")[case[0]], case[1]
    assert_equal_inside(case, "sazonov-extended", lambda i: linear(weights, x[i - 8 : i + 9]) >= 0)


def tilmanne_features(x, i, per_epoch):
    usual = fmean(x[: (i + 23) // per_epoch * per_epoch])
    return {
        2: sum(x[i - 18 : i + 19]),
        5: usual,
        8: np.std(x[i - 12 : i + 13], ddof=1),
        10: x[i - 5],
        14: x[i - 1],
        20: max(x[i - 9 : i + 10]),
        22: sum(count > 2.025 * usual for count in x[i - 23 : i + 24]),
        25: math.log(x[i] + 1),
    }


def test_tilmanne_mlp_is_five_sigmoid_neurons_on_five_features(case):
    (network,) = shipped("tilmanne-mlp")[case[0]]
    assert len(network["hidden"]) == 5

    def asleep(i):
        features = tilmanne_features(case[1], i, case[2])
        inputs = [features[number] for number in (2, 8, 20, 22, 25)]
        units = [1 / (1 + math.exp(min(-linear(n, inputs), 700))) for n in network["hidden"]]
        return 1 / (1 + math.exp(-linear(network["output"], units))) >= 0.5

    assert_equal_inside(case, "tilmanne-mlp", asleep)


def test_tilmanne_tree_walks_the_papers_features(case):
    ((tree,),) = (head["trees"] for head in shipped("tilmanne-tree")[case[0]])
    _, x, per_epoch, _ = case
    assert_equal_inside(
        case, "tilmanne-tree", lambda i: walk(tree, [*tilmanne_features(x, i, per_epoch).values()])
    )


def test_every_feature_of_table_4():
    x = [(at * at * 7) % 23 for at in range(21)]
    x[10] = 12
    halves, periods = [2 * at for at in range(21)], [1 + at % 3 for at in range(21)]
    channels = {"moving_halves": halves, "movement_periods": periods}
    channels |= {"longest_period_halves": x[::-1], "joined_halves": periods[::-1]}
    readings = {name: np.array([row], float) for name, row in ({"count": x} | channels).items()}
    expected = [
        *(12, sum(x), 12 - x[9], 12 - x[11], 3),
        *(halves[10] / periods[10], sum(halves[5:16]) / sum(periods[5:16])),
        *(stdev(x), sum(9 <= count <= 16 for count in x), *x[5:10], *x[11:16], max(x), min(x)),
        *(sum(count > 15 for count in x), 12, sum(periods[5:16]), math.log(13)),
    ]
    found = [feature.of(readings, np.array([3.0]))[0] for feature in TABLE_4.values()]
    assert found == pytest.approx(expected)


def test_mean_in_epoch_walks_17_means(case):
    (tree,), x = shipped("mean-in-epoch")[case[0]], case[1]

    def asleep(i):
        return walk(tree, [fmean(x[at - 2 : at + 3]) for at in range(i - 40, i + 41, 5)])

    assert_equal_inside(case, "mean-in-epoch", asleep)


def luedtke_features(names, x, i, last=math.inf):
    kernel = zip(range(i - 4, i + 5), (1, 2, 4, 8, 16, 8, 4, 2, 1), strict=True)
    kernel = [(at, weight) for at, weight in kernel if 0 <= at <= min(last, len(x) - 1)]
    whole = sum(weight for _, weight in kernel)
    features = {
        "count": x[i],
        "moving": x[i] > 0,
        "count_smoothed": sum(weight * x[at] for at, weight in kernel) / whole,
        "moving_smoothed": sum(weight * (x[at] > 0) for at, weight in kernel) / whole,
    }
    return [features[name] for name in names]


@pytest.mark.parametrize("spec", ["lda", "logistic", "svm"])
@pytest.mark.parametrize(("name", "track"), [("sleep", SLEEP), ("rest", REST)])
def test_luedtkes_classifiers_are_linear_in_their_features(test_data, unscaled, spec, name, track):
    (head,), x = shipped(spec)[name], minutes_at_home(test_data, 1200)
    features = [luedtke_features(head["features"], x, i) for i in range(len(x))]
    expected = [linear(head["linear"], each) >= 0 for each in features]
    assert_same_with_both_states(scored(spec, x, track=track), expected)


@pytest.mark.parametrize(("name", "track"), [("sleep", SLEEP), ("rest", REST)])
def test_hmm_is_viterbi_after_a_lag_and_the_forward_filter(test_data, unscaled, name, track):
    x, chain = minutes_at_home(test_data, 1200), shipped("hmm")[name]
    (head,), chances = chain["emissions"], chain["transitions"]
    prior = np.array([1 - chances["share_asleep"], chances["share_asleep"]])
    falls_asleep, wakes = chances["falls_asleep"], chances["wakes"]
    moves = np.array([[1 - falls_asleep, falls_asleep], [wakes, 1 - wakes]])

    def log_emissions(causal):
        rows = [
            luedtke_features(head["features"], x, i, i if causal else math.inf)
            for i in range(len(x))
        ]
        logs = np.log(np.array(rows) + head["offsets"])
        places = [[linear(axis, row) for axis in head["axes"]] for row in logs]
        classes = (head["awake"], head["asleep"])
        return np.array([multivariate_normal(*c.values()).logpdf(places) for c in classes]).T

    emissions = log_emissions(causal=False)
    scores, came_from, best_last = np.log(prior) + emissions[0], [None], [None]
    for emission in emissions[1:]:
        candidates = scores[:, None] + np.log(moves)
        came_from.append(candidates.argmax(axis=0))
        scores = candidates.max(axis=0) + emission
        best_last.append(scores.argmax())

    def traced_back(t):
        last = min(t + 30, len(x) - 1)
        state = best_last[last]
        for step in range(last, t, -1):
            state = came_from[step][state]
        return state

    assert_same_with_both_states(scored("hmm", x, track=track), [*map(traced_back, range(len(x)))])

    belief, filtered = prior, []
    for emission in log_emissions(causal=True):
        belief = belief * np.exp(emission - emission.max())
        filtered.append(belief.argmax())
        belief = belief / belief.sum() @ moves
    assert_same_with_both_states(scored("hmm", x, track=track, provisional=True), filtered)


def test_domingues_is_the_bayes_factor_of_each_windows_ar_coefficients(test_data):
    x, model = minutes_at_home(test_data, 3600), shipped("domingues")
    g_s, g_w = (multivariate_normal(*model[name].values()).logpdf for name in ("asleep", "awake"))
    expected = []
    for half_hour in range(60, 3510, 30):
        y = x[half_hour - 35 : half_hour + 65]
        past = [[y[n - k] for k in (1, 2, 3, 4)] for n in range(4, 100)]
        a = np.linalg.lstsq(past, y[4:])[0]
        expected += [not any(y) or g_s(a) - g_w(a) >= 0] * 30
    assert_same_with_both_states(scored("domingues", x)[60:3510], expected)


def test_domingues_calls_a_window_of_zeros_sleep():
    assert set(scored("domingues", [0] * 300)) == {1}


@pytest.mark.parametrize(
    ("stage", "place", "value", "message"),
    [
        ("mean-in-epoch", ("rest", 0, "decisions", 0, 2), 0, "leads nowhere"),
        ("mean-in-epoch", ("rest", 0, "decisions", 0, 0), 17, "more than 17 means"),
        ("tilmanne-mlp", ("rest", 0, "output", "weights"), [1], "one weight for each input"),
        ("tilmanne-tree", ("rest", 0, "features", 0, "number"), 24, "counts alone"),
        ("lda", ("rest", 0, "linear", "weights"), [1] * 9, "one weight for each feature"),
        ("hmm", ("rest", "transitions", "wakes"), 0.9999, "likelier to last"),
        ("domingues", ("asleep", "covariance", 0, 0), -1, "positive definite"),
        ("sazonov-extended", ("rest", "weights"), [1], "17 weights"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, stage, place, value, message):
    file = json.loads((SHIPPED_MODELS / f"{stage}.json").read_text())
    part = file["parameters"]
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    (tmp_path / "model").write_text(json.dumps(file))
    with pytest.raises(InputError, match=message):
        build_chain(f"{stage}:model={tmp_path / 'model'}")
