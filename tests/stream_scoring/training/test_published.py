"""The papers' ways of fitting, on simulated people whose truth is known."""

from functools import cache

import numpy as np
import pytest
from scipy.ndimage import median_filter
from scipy.signal import lfilter
from scipy.stats import f_oneway
from sklearn.tree import DecisionTreeClassifier

from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.errors import InputError
from stream_scoring.offline.arrays import EpochArrays, final_states
from stream_scoring.offline.recording import Recording
from stream_scoring.training.published.domingues import order_by_aic
from stream_scoring.training.published.examples import Rows
from stream_scoring.training.published.linear import fit_weights
from stream_scoring.training.published.luedtke import count_transitions
from stream_scoring.training.published.registry import LEARNED, REFITTED
from stream_scoring.training.published.tilmanne import fisher_criterion
from stream_scoring.training.published.trees import TreeFit, fit_trees
from stream_scoring.training.registry import fitted_spec, trainer_for
from tests.support.streams import Run, epochs_of


@cache
def person(seed, seconds=60, channels=False):
    """Two days, with counts on a scale that no shipped model knows.

    With `channels` the counts say nothing, and the features of raw acceleration say it all.
    """
    rng = np.random.default_rng(seed)
    asleep = (np.arange(2400) + 100 * seed) % 1200 < 400
    counts = rng.gamma(4, 1, len(asleep)) * (rng.random(len(asleep)) < np.where(asleep, 0.15, 0.9))
    if not channels:
        return Recording(epochs_of(counts.tolist(), seconds), labels={"sleep": asleep * 1.0})
    epochs = [
        epoch._replace(features={"acc_energy": n + 0.1, "acc_skewness": -n, "joined_halves": n})
        for epoch, n in zip(epochs_of(rng.permutation(counts).tolist()), counts, strict=True)
    ]
    return Recording(epochs, labels={"sleep": asleep * 1.0})


def fit(request, **kind):
    return trainer_for(request)([person(seed, **kind) for seed in range(3)], lambda *_: None)


def saved(request, model, folder):
    (folder / "model").write_text(model.to_json("simulated people"))
    return fitted_spec(request, folder / "model")


def accuracy(spec, recording):
    pipeline = Pipeline(spec, recording.epochs[0].seconds)
    states = final_states(pipeline, EpochArrays.of(recording, pipeline.channels))
    return np.mean(states == recording.labels["sleep"])


def rows_of(features, asleep):
    return Rows(features, asleep, np.arange(len(asleep)) % 3)


def overlapping(size=6000):
    """Unit normals 2 apart, with nine in ten asleep, and a second feature of noise."""
    rng = np.random.default_rng(1)
    asleep = rng.random(size) < 0.9
    return rows_of(rng.normal(size=(size, 2)) + np.outer(~asleep, [2, 0]), asleep)


@pytest.mark.parametrize("name", [*LEARNED, *REFITTED])
def test_a_fit_scores_a_new_person(name, tmp_path):
    assert accuracy(saved(name, fit(name), tmp_path), person(7)) > 0.9


@pytest.mark.parametrize(
    ("name", "seconds"), [("sazonov", 30), ("sazonov", 120), ("mean-in-epoch", 20), ("lda", 30)]
)
def test_a_fit_works_at_other_epoch_lengths(name, seconds, tmp_path):
    spec = saved(name, fit(name, seconds=seconds), tmp_path)
    assert accuracy(spec, person(7, seconds)) > 0.9


@pytest.mark.parametrize(
    ("request_", "least"),
    [
        ("lda:features=best-five", 0.75),
        ("logistic:features=pca", 0.75),
        ("svm:features=single", 0.75),
        ("hmm", 0.95),
        ("tilmanne-mlp:features=all", 0.9),
        ("tilmanne-tree:features=fisher", 0.95),
    ],
)
def test_features_of_raw_acceleration_are_used_where_they_exist(request_, least, tmp_path):
    spec = saved(request_, fit(request_, channels=True), tmp_path)
    recording = person(7, channels=True)
    assert accuracy(spec, recording) > least  # the counts would give two thirds at best

    # Live, and with the features stopping halfway, it is the same in any chunks.
    epochs = [e._replace(features=None) if at > 150 else e for at, e in enumerate(recording.epochs)]
    whole, pieces = Run(spec).feed(epochs[:300], close=True), Run(spec)
    for at in range(0, 300, 20):
        pieces.feed(epochs[at : at + 20]).restart()
    assert (pieces.feed(close=True).finals, pieces.provisionals) == (
        whole.finals,
        whole.provisionals,
    )


@pytest.mark.parametrize(
    ("objective", "boundary"),
    [("sse", 1 + np.log(9) / 2), ("accuracy", 1 + np.log(9) / 2), ("sesp", 1)],
)
def test_each_objective_finds_its_bayes_boundary(objective, boundary):
    fitted = fit_weights(overlapping(), objective)
    assert -fitted.intercept / fitted.weights[0] == pytest.approx(boundary, abs=0.2)


def test_fitting_by_accuracy_beats_least_squares_at_accuracy():
    rows = overlapping()
    rows = rows._replace(features=np.exp(rows.features))  # now a sigmoid is the wrong shape
    sse, direct = (fit_weights(rows, by).score(rows.features.T) >= 0 for by in ("sse", "accuracy"))
    assert np.mean(direct == rows.asleep) > np.mean(sse == rows.asleep)


@pytest.mark.parametrize("share", [0.05, 0.5, 0.56])
def test_the_share_of_wake_is_reached_by_repeating_rows(share):
    rows = overlapping()
    repeated = rows.with_wake_share(share)
    assert np.mean(~repeated.asleep) == pytest.approx(share, abs=0.001)
    assert set(repeated.features[:, 0]) == set(rows.features[:, 0])


def test_fishers_criterion_is_the_f_statistic_without_its_degrees_of_freedom():
    rows = overlapping()
    f = f_oneway(rows.features[rows.asleep], rows.features[~rows.asleep]).statistic
    assert fisher_criterion(rows) == pytest.approx(f / (len(rows.asleep) - 2))


def test_the_search_lengthens_windows_for_long_spells_and_ranks_the_features():
    (head,) = fit("tilmanne-tree:features=fisher,windows=search").sleep
    numbers = [number for number, _ in head.ranking]
    assert [feature.number for feature in head.features] == sorted(numbers[:9])
    assert numbers[0] == 2
    assert {3, 4} < set(numbers[-4:])  # differences between neighbours say nothing of a level
    assert head.features[[feature.number for feature in head.features].index(2)].window > 21


def test_pruning_shrinks_the_tree_and_bagging_grows_several():
    rows = overlapping(1500)
    (full,), (pruned,) = (fit_trees(rows, TreeFit(prune=prune)) for prune in (False, True))
    new = overlapping(2000).features
    reference = DecisionTreeClassifier(random_state=0).fit(rows.features, rows.asleep)
    assert np.array_equal(full.asleep(new), reference.predict(new))
    assert len(pruned.decisions) < len(full.decisions) / 5
    assert len({str(tree.decisions) for tree in fit_trees(rows, TreeFit(bags=5))}) == 5


def test_luedtkes_feature_sets_have_their_sizes():
    sizes = {
        kind: len(fit(f"lda:features={kind}", channels=True).sleep[0].features)
        for kind in ("single", "best-five", "pca")
    }
    assert sizes == {"single": 1, "best-five": 5, "pca": 6}


def test_oversampling_takes_away_the_commoner_class_advantage():
    balanced, plain = (
        fit(f"lda:features=single,oversample={given}").sleep[0].linear for given in (True, False)
    )
    assert balanced.intercept / -balanced.weights[0] > plain.intercept / -plain.weights[0]


def test_transitions_are_relative_frequencies_within_recordings():
    found = count_transitions(
        [np.array([0, 0, 0, 0, 1, 1, 1, np.nan, 0]), np.array([1, 1, 1, 0.0])]
    )
    assert (found.falls_asleep, found.wakes, found.share_asleep) == (1 / 4, 1 / 5, 5 / 9)


def test_aic_finds_the_order_of_an_ar_process():
    noise = np.random.default_rng(2).normal(size=(40, 500))
    assert order_by_aic(lfilter([1], [1, -0.5, 0.2, -0.4], noise)) == 3
    assert len(fit("domingues:order=6").asleep.mean) == 6


def test_the_search_finds_a_filter_as_good_as_trying_them_all(tmp_path):
    scorer, people = "oakley:threshold=2", [person(seed) for seed in range(3)]
    request = f"{scorer}+median-cascade:filters=1,longest=31,generations=8"
    spec = saved(request, fit(request), tmp_path)
    states = [final_states(Pipeline(scorer, 60), EpochArrays.of(each))[0] for each in people]
    truth = [each.labels["sleep"] for each in people]
    best = max(np.mean(median_filter(states, (1, n)) == truth) for n in range(3, 32, 2))
    assert np.mean([accuracy(spec, each) for each in people]) == pytest.approx(best, abs=0.003)
    assert best > np.mean(np.equal(states, truth)) + 0.05


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ("crespo", "not a learned operator"),
        ("lda:features=six", "lda option features"),
        ("sadeh:bags=3", "it takes objective=..., wake_share=..."),
        ("adaptive:bags=3", "no options"),
        ("median-cascade", "behind a scorer"),
        ("sadeh+lda", "only median-cascade"),
    ],
)
def test_a_bad_request_names_its_fault(request_, message):
    with pytest.raises(InputError, match=message):
        trainer_for(request_)


@pytest.mark.parametrize("name", [*LEARNED, "sadeh+median-cascade"])
@pytest.mark.parametrize("labels", [{}, {"rest": np.ones(2400)}])
def test_too_few_labels_are_refused(name, labels):
    with pytest.raises(InputError, match="training needs"):
        trainer_for(name)([Recording(person(0).epochs, labels=labels)], lambda *_: None)
