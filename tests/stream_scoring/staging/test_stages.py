"""The `stages` scorer and its training. All recordings but the last test's are simulated."""

import json
import random

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score, recall_score

from benchmarks.stage_agreement import against_the_rest, stage_agreement, stage_confusion
from benchmarks.staging_data import patients, watch_wearers
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import STATE_NAMES, Epoch, Track
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording, score_recording
from stream_scoring.staging.classes import OPERATORS
from stream_scoring.staging.model import StagesModel
from stream_scoring.training.staging import train_stages
from tests.support.hearts import with_simulated_heart
from tests.support.streams import START, Run, simulated_epochs

NIGHT = with_simulated_heart(simulated_epochs(400, seed=2))
UNSCORED = {"off_wrist", "missing"}


def stages(epochs, options=""):
    scored = score_recording(Recording(epochs), Scoring("oakley", "oakley", f"stages{options}"))
    return [STATE_NAMES[state] for state in scored.final[Track.STAGE]]


def changed(**fields):
    return [epoch._replace(**fields) for epoch in NIGHT]


@pytest.mark.parametrize(
    ("inputs", "names"),
    [
        ("heart", "wake rem nrem"),
        ("movement", "wake rem light deep"),
        ("both", "wake rem n1 n2 n3"),
    ],
)
def test_each_number_of_classes_has_its_own_names(inputs, names):
    given = set(stages(NIGHT, f":inputs={inputs},classes={len(names.split())}")) - UNSCORED
    assert len(given) > 1
    assert given <= set(names.split())


@pytest.mark.parametrize(
    ("inputs", "lacking"),
    [
        ("heart", {"heart_rate": None}),
        ("heart", {"heart_rate": 0}),
        ("heart", {"heart_rate": 61.3}),
        ("both", {"heart_rate": None}),
        ("both", {"count": None}),
        ("movement", {"count": None}),
    ],
)
def test_without_an_input_there_is_no_stage(inputs, lacking):
    assert set(stages(changed(**lacking), f":inputs={inputs}")) <= UNSCORED


def test_each_input_is_blind_to_the_other():
    assert stages(changed(count=None), ":inputs=heart") == stages(NIGHT, ":inputs=heart")
    assert stages(changed(heart_rate=None)) == stages(NIGHT)


def test_no_scale_matters():
    """So the whole-night scale of psg-heart's feature cannot reach the model."""

    def carried(factor):
        return [
            e._replace(
                count=e.count and e.count * factor,
                off_wrist=bool(e.off_wrist),
                features=e.heart_rate and {"heart_feature": (e.heart_rate - 40) * factor},
            )
            for e in NIGHT
        ]

    options = ":inputs=both,classes=5"
    assert stages(carried(1), options) == stages(carried(64), options)


def test_an_empty_wrist_is_not_deep_sleep():
    day = [Epoch(START + 60 * at, 60, 0 if 300 <= at < 1200 else 200 + at) for at in range(1400)]
    assert set(stages(day, ":classes=4")[420:1080]) == {"off_wrist"}


def labelled(seed, minutes=400):
    """Each stage has its own heart rate, variability and posture, so a fit must find them."""
    rng = np.random.default_rng(seed)
    order = np.repeat(np.concatenate([rng.permutation(5) for _ in range(minutes // 50)]), 20)
    epochs = [
        Epoch(
            START + 30 * at,
            30,
            float(rng.poisson(200 * (stage == 0))),
            off_wrist=False,
            heart_rate=(80, 72, 64, 58, 52)[stage] + rng.normal(),
            features={"hrv_rmssd_ms": (20, 10, 80, 20, 80)[stage], "inclination_z": 30 * stage},
        )
        for at, stage in enumerate(order.tolist())
    ]
    return Recording(epochs, labels={"stage": np.array(OPERATORS, float)[order]})


@pytest.fixture(scope="module")
def own_model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "own.json"
    path.write_text(train_stages([labelled(1), labelled(2)], lambda *_: None).to_json("simulated"))
    return path


def test_training_uses_the_signals_that_the_recordings_have(own_model):
    heart = ["heart_feature", "heart_rate", "hrv_rmssd_ms"]
    assert {name: each.signals for name, each in StagesModel.load(own_model).stagers.items()} == {
        "movement": ["count", "inclination_z"],
        "heart": heart,
        "both": ["count", "inclination_z", *heart],
    }
    unseen, options = labelled(3), f":model={own_model},inputs=both,classes=5"
    truth = [STATE_NAMES[int(label)] for label in unseen.labels["stage"]]
    assert np.mean(np.array(stages(unseen.epochs, options)) == truth) > 0.9
    assert set(stages([e._replace(features=None) for e in unseen.epochs], options)) == {"missing"}


@pytest.mark.parametrize("options", ["", ":inputs=both", ":model={},inputs=both,classes=5"])
def test_any_chunking_and_a_restart_give_the_same_stages(own_model, options):
    spec, rng = "stages" + options.format(own_model), random.Random(0)
    epochs = labelled(4, 150).epochs
    whole, chunked, at = Run(spec).feed(epochs, close=True), Run(spec), 0
    while at < len(epochs):
        chunked.feed(epochs[at : (at := at + rng.choice([1, 2, 7, 60]))]).restart()
    assert len(set(whole.states(Track.STAGE))) > 1
    assert chunked.feed(close=True).finals == whole.finals
    assert chunked.provisionals == whole.provisionals


@pytest.mark.parametrize(
    ("labels", "message"),
    [({}, "a `stage` column"), ({"stage": np.zeros(len(NIGHT))}, "20 epochs labelled rem")],
)
def test_training_names_the_labels_that_it_lacks(labels, message):
    with pytest.raises(InputError, match=message):
        train_stages([Recording(NIGHT, labels=labels)], lambda *_: None)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda stagers: stagers.pop("heart"), "not fitted for inputs=heart"),
        (lambda stagers: stagers["heart"]["signals"].pop(), "must have .* inputs"),
        (lambda stagers: stagers["heart"].update(signals=["eeg"]), "a signal must be one of"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(own_model, tmp_path, damage, message):
    content = json.loads(own_model.read_text())
    damage(content["parameters"]["stagers"])
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        Scoring(stages=f"stages:inputs=heart,model={tmp_path / 'm.json'}")


def test_agreement_equals_scikit_learns():
    rng = np.random.default_rng(0)
    labels = rng.choice(OPERATORS, 500).astype(float)
    scored = np.where(rng.random(500) < 0.4, labels, rng.choice(OPERATORS, 500))
    unknown, missing = np.append(labels, [np.nan, 0]), np.append(scored, [0, 3])
    matrix = stage_confusion(unknown, missing, 5)
    assert stage_agreement(matrix) == pytest.approx(
        (
            np.mean(labels == scored),
            np.bincount(labels.astype(int)).max() / 500,
            cohen_kappa_score(labels, scored),
        )
    )
    assert against_the_rest(matrix)["sensitivity"] == pytest.approx(
        recall_score(labels, scored, average=None)
    )


@pytest.mark.parametrize("inputs", ["movement", "heart", "both"])
def test_the_shipped_models_still_fit_the_features(test_data, inputs):
    """These nights were trained on, so this guards against drift and measures nothing."""
    nights = (
        patients(test_data, ProgressBar()) if inputs == "movement" else watch_wearers(test_data)
    )
    scoring = Scoring("oakley", "oakley", f"stages:inputs={inputs}")
    matrix = sum(
        stage_confusion(each.labels["stage"], score_recording(each, scoring).final[Track.STAGE], 3)
        for _, _, each in nights[1::9]
    )
    assert stage_agreement(matrix).kappa > 0.15
