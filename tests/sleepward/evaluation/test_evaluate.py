import json

import numpy as np
import pytest
from typer.testing import CliRunner

from sleepward.cli import app
from stream_scoring.errors import InputError
from stream_scoring.training.registry import TRAINERS
from tests.support.labelled import simulated_counts, usual_rest, write_labelled

RESTING = usual_rest(2)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """Three simulated people, one of them twice, with sleep labels that lag their rest."""
    folder = tmp_path_factory.mktemp("ward")
    asleep = RESTING & np.roll(RESTING, 20)
    for seed, name in enumerate(("p1a", "p1b", "p2", "p3")):
        write_labelled(folder / f"{name}.csv", simulated_counts(RESTING, seed), sleep=asleep)
    return folder


def test_one_recording_without_labels_gets_its_nights(tmp_path):
    path = write_labelled(tmp_path / "alone.csv", simulated_counts(RESTING))
    document = json.loads(run("evaluate", path, "--json").stdout)
    assert (document["mode"], document["results"]) == ("individual", [])
    assert document["reports"][0]["nights"]
    assert "no `sleep` or `rest` labels" in run("evaluate", path).stdout


def test_one_recording_is_compared_with_its_labels(tmp_path):
    # Oakley calls a zero sleep and a large count wake, and blurs each edge by two minutes.
    counts, labels = [0] * 50 + [5000] * 50, [1] * 40 + [0] * 60
    path = write_labelled(tmp_path / "night.csv", counts, sleep=labels)
    result = run("evaluate", path, "--scorer", "oakley", "--json", "--plots", tmp_path / "plots")
    document = json.loads(result.stdout)
    provisional, final = document["results"]
    assert (document["mode"], provisional["timing"]) == ("comparison", "provisional")
    assert list(provisional["confusion"].values()) == [40, 0, 10, 50]
    assert list(final["confusion"].values()) == [40, 0, 8, 52]
    assert final["offsets"]["mean_minutes"] == 8
    assert final["measures"]["kappa"]["low"] is None
    assert (tmp_path / "plots" / "states-1-oakley.png").read_bytes().startswith(b"\x89PNG")


def test_a_group_compares_scorers_in_tables_and_plots(ward, tmp_path):
    options = ("--scorer", "adaptive", "--scorer", "sadeh", "--person", r"\d+", "--plots", tmp_path)
    result = run("evaluate", ward, *options)
    for title in ("adaptive: sleep, provisional", "sadeh: sleep, final"):
        assert f"{title}. 11,520 labelled epochs of 3 people" in result.stdout
    assert "Scoring with sadeh" in result.stderr
    assert max(map(len, result.stdout.splitlines())) <= 100
    drawn = {path.name for path in tmp_path.iterdir()}
    assert drawn == {"comparison-sleep.png", "bland-altman-sleep.png"}


def test_folds_fit_without_the_person_and_score_with_what_they_fitted(ward, monkeypatch):
    train, sizes = TRAINERS["adaptive"], []

    def never_asleep(recordings, progress):
        sizes.append(len(recordings))
        model = train(recordings, progress)
        final = model.sleep_in_bed.final.model_copy(update={"threshold": 0.9999999})
        head = model.sleep_in_bed.model_copy(update={"final": final})
        return model.model_copy(update={"sleep_in_bed": head})

    monkeypatch.setitem(TRAINERS, "adaptive", never_asleep)
    result = run("evaluate", ward, "--folds", 3, "--person", r"\d+", "--json")
    provisional, final = json.loads(result.stdout)["results"]
    assert sizes == [2, 3, 3]
    assert provisional["measures"]["kappa"]["value"] > 0.7
    assert (final["epochs"], final["measures"]["sensitivity"]["value"]) == (11_520, 0)


def test_a_trained_model_scores_and_is_not_overwritten_unasked(ward, tmp_path):
    out = tmp_path / "site.json"
    spec = run("train", "adaptive", ward, "--out", out).stdout.strip()
    assert spec == f"adaptive:model={out}"
    assert "p1a" not in out.read_text()
    assert ",sleep,sleep," in run("score", ward / "p2.csv", "--scorer", spec).stdout
    with pytest.raises(InputError, match="--force"):
        run("train", "adaptive", ward, "--out", out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate {ward} --folds 9", "cannot split 4 people into 9 folds"),
        ("evaluate {ward}/p2.csv --folds 2", "several people"),
        ("evaluate {ward} --person (", "not a regular expression"),
        ("evaluate {ward} --person x", "finds no person"),
        ("evaluate {ward} --plots {ward}/p2.csv", "cannot make the folder"),
        ("evaluate {empty}", "holds no .csv"),
        ("train crespo {ward} --out {empty}/m.json", "not a learned operator"),
        ("train adaptive {ward} --out {empty}/no/m.json", "not a writable folder"),
    ],
)
def test_mistakes_are_named(ward, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(*(word.format(ward=ward, empty=tmp_path) for word in arguments.split()))
