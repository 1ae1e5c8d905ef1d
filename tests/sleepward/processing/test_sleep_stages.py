"""The stage track in the service and on the command line, on simulated data."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from sleepward.cli.scorers import scorers
from sleepward.demo.simulator import simulated_ward
from storage.journal import Journal
from storage.tables.subjects import find_subject
from storage.tables.summaries import read_nights
from stream_scoring.engine.batching import Scoring
from stream_scoring.errors import InputError
from tests.support.hearts import with_simulated_heart
from tests.support.servers import rows_of, sleepward, wait_for
from tests.support.streams import START, simulated_epochs
from tests.support.wards import Ward

COLUMNS = ("experimental_stage_provisional", "experimental_stage_final")


def test_stages_are_off_by_default(ward):
    ward.send("w1", simulated_epochs(100, start=START - 6000))
    assert {row[-2:] for row in ward.rows("w1")} == {(None, None)}


def test_stages_are_refused_on_the_tracks_that_alerts_read(ward):
    for tracks in (("stages", None), (None, "Stages:classes=5+webster-rules")):
        with pytest.raises(InputError, match=r"experimental.*--stage-scorer"):
            Scoring(*tracks)
    with pytest.raises(ValueError, match="experimental"):
        ward.enrol("ada", scorer="stages")


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("sadeh", "gives no sleep stages"),
        ("stages+webster-rules", "not sleep stages"),
        ("stages:classes=6", "classes"),
        ("stages:inputs=eeg", "'movement', 'heart' or 'both'"),
    ],
)
def test_a_bad_stage_scorer_is_refused(spec, cause):
    with pytest.raises(InputError, match=cause):
        Scoring(stages=spec)


def test_states_nights_and_alerts_are_the_same_with_stages_on(tmp_path):
    end = START + 2 * 86_400
    epochs = with_simulated_heart(simulated_ward(UTC, end)[1].epochs(START, end))
    outcomes = []
    for name, spec in (("off", None), ("on", "stages:inputs=both")):
        with Journal(tmp_path / name, create=True) as journal:
            ward = Ward(journal, scorer="adaptive", rest_scorer="adaptive", stage_scorer=spec)
            ward.enrol("ada", "w1", START)
            for first in range(0, len(epochs), 360):
                ward.wait(360)
                ward.send("w1", epochs[first + 3 * (first == 720) : first + 360], battery=5)
            ward.wait(400)
            rows = ward.rows("ada")
            with ward.context.read() as tx:
                nights = read_nights(tx.db, find_subject(tx.db, "ada").key)
            alerts = [(a.kind, a.raised_at, a.state, a.message) for a in ward.alerts(False)]
            outcomes.append(([row[:-2] for row in rows], nights, alerts))
    assert len({row.experimental_stage_final for row in rows}) > 2
    assert all(outcomes[0])
    assert outcomes[0] == outcomes[1]


def test_intervals_over_mqtt_give_the_stages_of_their_files(serve, tmp_path):
    rng, minutes = np.random.default_rng(0), 240
    counts = [epoch.count for epoch in simulated_epochs(minutes, seed=5)]
    slow = 60 * np.sin(np.arange(17_000) / 200) * np.sin(np.arange(17_000) / 2000) ** 4
    intervals = np.rint(900 + slow + rng.normal(0, 25, len(slow)))
    minute = np.cumsum(intervals) / 1000 // 60
    by_epoch = [intervals[minute == at].tolist() for at in range(minutes)]
    rows = (f"{START + 60 * at},{'' if c is None else c}\n" for at, c in enumerate(counts))
    (tmp_path / "counts.csv").write_text("time,count\n" + "".join(rows))
    np.savetxt(tmp_path / "rr.txt", intervals, "%d")
    begin, spec = datetime.fromtimestamp(START, UTC).isoformat(), "stages:inputs=both,classes=4"
    joined = sleepward("heart", "rr.txt", "--start", begin, "--join", "counts.csv", cwd=tmp_path)
    (tmp_path / "night.csv").write_text(joined.stdout)
    scored = sleepward("score", "night.csv", "--stage-scorer", spec, cwd=tmp_path)
    assert "experimental" in scored.stderr
    expected = [[row[name] for name in COLUMNS] for row in rows_of(scored.stdout)]
    assert len({final for _, final in expected}) > 2

    service = serve("--stage-scorer", spec)
    service.publish(
        (
            "sleepward/oak/w1/epochs",
            {
                "start": START + 60 * at,
                "epoch_seconds": 60,
                "counts": counts[at : at + 16],
                "rr_intervals": by_epoch[at : at + 16],
            },
        )
        for at in range(0, minutes, 16)
    )
    wait_for(lambda: service.metric("epochs_stored_total") == minutes)
    exported = rows_of(service.run("export", "--subject", "w1").stdout)
    live = [[row[name] for name in COLUMNS] for row in exported]
    done = sum(bool(final) for _, final in live)
    assert done >= 60
    assert live[:done] == expected[:done]
    assert [provisional for provisional, _ in live] == [provisional for provisional, _ in expected]


def test_the_list_of_scorers_marks_stages_as_experimental(capsys):
    scorers(as_json=True)
    listed = json.loads(capsys.readouterr().out)
    assert [entry["name"] for entry in listed if entry["experimental"]] == ["stages"]
