from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

from stream_scoring.epochs import State, Track
from stream_scoring.errors import InputError
from stream_scoring.evaluation.agreement import (
    calibration_bins,
    calibration_error,
    confusion,
    measures,
)
from stream_scoring.evaluation.comparison import compare
from stream_scoring.evaluation.folds import assign_folds, person_of
from stream_scoring.evaluation.group import summarise
from stream_scoring.evaluation.transitions import Distances, distances_minutes
from stream_scoring.offline.recording import ScoredRecording
from tests.support.labelled import recording_of


def comparison(labels, states, name="a", counts=None):
    recording = recording_of(counts or [1] * len(labels), rest=labels)
    states, unknown = np.array([states, states], np.int8), np.full((2, len(labels)), np.nan)
    scored = ScoredRecording(recording.epochs, states, states, unknown, unknown, states[0] < 0)
    return compare(recording, scored, Track.REST, "final", name, name)


def test_the_matrix_of_gonzalez_figure_32():
    found = measures(np.array([6313, 124, 21, 3242.0]))
    assert 1 - found["accuracy"] == pytest.approx(0.014948, abs=1e-6)
    assert found["sensitivity"] == pytest.approx(0.980736, abs=1e-6)
    assert found["specificity"] == pytest.approx(0.993564, abs=1e-6)
    assert found["ppv"] == pytest.approx(0.996685, abs=1e-6)
    assert found["npv"] == pytest.approx(3242 / 3366)
    assert found["youden"] == pytest.approx(0.9743, abs=1e-6)
    assert found["kappa"] == pytest.approx(0.9668, abs=1e-4)


def test_kappa_agrees_with_scikit_learn():
    random = np.random.default_rng(0)
    labelled = random.random(500) < 0.3
    scored = labelled ^ (random.random(500) < 0.2)
    kappa = measures(confusion(labelled, scored))["kappa"]
    assert kappa == pytest.approx(cohen_kappa_score(labelled, scored))


def test_calibration_error_is_the_gap_between_probability_and_share():
    labelled, given = np.array([1, 1, 1, 0, 0, 1], bool), np.array([1, 1, 1, 1, 0, np.nan])
    assert calibration_error(calibration_bins(labelled, given)) == pytest.approx(1 / 5)


def test_distances_are_signed_and_skip_unknown_edges():
    label = np.array([0, 0, 1, 1, 1, 1, 0, 0, np.nan, 1])
    scored, time = np.array([0, 0, 0, 0, 1, 0, 0, 0, 0, 0], bool), np.arange(10) * 30
    assert distances_minutes(time, label, scored, onsets=True).tolist() == [1]
    assert distances_minutes(time, label, scored, onsets=False).tolist() == [-0.5]
    assert distances_minutes(time, label, scored & False, onsets=True).tolist() == [np.inf]


def test_the_means_drop_the_furthest_twentieth_and_the_share_does_not():
    assert Distances.of(np.array([-4.0] * 9 + [4] * 9 + [0, 500])) == Distances(
        20, 0, pytest.approx(72 / 19), 4, 0.95
    )


def test_unknown_and_missing_are_left_out_but_a_call_of_off_wrist_is_an_error():
    found = comparison(
        labels=[1, 1, 1, np.nan, 0],
        states=[State.SLEEP, State.OFF_WRIST, State.MISSING, State.SLEEP, State.WAKE],
        counts=[0, 0, np.nan, 0, 9],
    )
    assert (found.cells.tolist(), found.called_off_wrist) == ([1, 1, 0, 1], 1)


def test_a_group_has_extremes_baselines_and_limits_of_agreement():
    labels = [1, 1, 1, 0]
    figures = summarise(
        [comparison(labels, labels, "good"), comparison(labels, [1, 0, 0, 0], "bad")]
    )
    assert (figures.worst_recording, figures.best_recording) == ("bad", "good")
    accuracy = figures.measures["accuracy"]
    assert (accuracy.value, accuracy.low, accuracy.high) == (0.75, 0.5, 1)
    assert [b["accuracy"] for b in figures.baselines.values()] == [0.75, 0.25, 0.5]
    assert [b["kappa"] for b in figures.baselines.values()] == [0, 0, 0]
    assert figures.bland_altman.bias_minutes == -1
    assert figures.bland_altman.high_minutes == pytest.approx(-1 + 1.96 * 2**0.5)


def test_people_are_resampled_and_not_their_recordings():
    nights = [replace(comparison([1, 0], [1, i % 2], str(i)), person="one") for i in range(6)]
    figures = summarise(nights)
    assert figures.people == 1
    assert np.isnan(figures.measures["accuracy"].low)


def test_a_couple_stays_in_one_fold():
    people = [person_of(name, r"\d+") for name in ("C10-1a", "C11-2b", "C12", "P10-7f", "P12")]
    assert assign_folds(people, 3) == [0, 1, 2, 0, 2]
    assert person_of("ward2_anna_3", r"_(\w+)_") == "anna"
    with pytest.raises(InputError, match="3 people into 4 folds"):
        assign_folds(people, 4)
