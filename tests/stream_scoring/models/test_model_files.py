import json
import math
import pickle

import numpy as np
import pytest

from stream_scoring.adaptive.model import AdaptiveModel
from stream_scoring.errors import InputError
from stream_scoring.models.network import Layer, Network
from stream_scoring.scorers.spec import build_chain
from stream_scoring.wear.nonwear import NonWearModel


def test_a_network_computes_what_was_worked_out_by_hand():
    hidden = Layer(weights=[[512, -256], [-512, 0]], biases=[256, 0])
    network = Network(layers=[hidden, Layer(weights=[[1024, 512]], biases=[-512])])
    # Inputs 2 and 1: relu(2 - 0.5 + 0.5) = 2 and relu(-2) = 0, so the logit is 2 * 2 - 1.
    probability = network.probability(np.array([[128.0, 64.0]]))
    assert probability == pytest.approx([1 / (1 + math.exp(-3))], abs=1e-6)


def test_a_written_model_reads_back_the_same(tmp_path):
    path = tmp_path / "copy.json"
    path.write_text(AdaptiveModel.load().to_json("a test"))
    model = build_chain(f"adaptive:model={path}").scorer.model
    assert model.model_dump() == AdaptiveModel.load().model_dump()


def first_layer(document):
    return document["parameters"]["rest"]["final"]["layers"][0]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(version=99), "version 99 model.*sleepward train"),
        (lambda d: d.update(stage="nonwear"), "for nonwear, not for adaptive"),
        (lambda d: d.pop("format"), "not a Sleepward model file: format"),
        (lambda d: d["parameters"].pop("rest"), "damaged model: rest"),
        (lambda d: d["parameters"].update(usual_scale=math.nan), "usual_scale"),
        (lambda d: first_layer(d)["biases"].pop(), "biases"),
        (lambda d: first_layer(d)["weights"][3].pop(), "weights for each unit"),
        (lambda d: [row.pop() for row in first_layer(d)["weights"]], "inputs, not"),
        (lambda d: first_layer(d)["weights"][0].__setitem__(0, 0.5), "valid integer"),
        (lambda d: first_layer(d)["weights"][0].__setitem__(0, 10**30), "less than or equal"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, damage, message):
    document = json.loads(AdaptiveModel.shipped_path().read_text())
    damage(document)
    (path := tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        AdaptiveModel.load(path)


@pytest.mark.parametrize("content", [b"", b"[1]", pickle.dumps({"weights": [1]})])
def test_other_files_are_not_models(tmp_path, content):
    (path := tmp_path / "model.json").write_bytes(content)
    with pytest.raises(InputError, match="not a Sleepward model file"):
        AdaptiveModel.load(path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"there is no model file .*gone\.json"):
        build_chain(f"adaptive:model={tmp_path / 'gone.json'}")


@pytest.mark.parametrize("kind", [AdaptiveModel, NonWearModel])
def test_shipped_models_are_small_and_credit_their_data(kind):
    text = kind.shipped_path().read_text()
    assert len(text) < 100_000
    assert "Angelova" in json.loads(text)["trained_on"]
