"""Devices come back, and send their live epoch before their backlog."""

from ingest.files.reader import read_recording
from ingest.messages.epochs import message_body
from storage.tables.epochs import scored_rows
from storage.tables.subjects import list_subjects
from stream_scoring.epochs import State
from tests.faults.storm import Storm, epochs_in
from tests.faults.trial import NOW, STEPS, Devices, ForkedService, ending_at, topic
from tests.support.servers import wait_for

DEVICES, KINDS = 1000, 10
# benchmarks/reconnect_storm.py does the same with a day each, and the default scorer.
BEFORE, BACKLOG = 3, 20


def test_a_live_epoch_before_a_days_backlog(new_trial, unbroken, script):
    trial, back = new_trial(), STEPS - 7
    trial.send(script.messages(1, back))
    backlog = script.messages(back)
    assert sum(len(body["counts"]) for name, body in backlog if name == topic("ann")) > 1440
    live = message_body([script.last_epoch])
    trial.send([(topic(name), live) for name in script.recordings])
    trial.wait_until_stored()
    newest = trial.read(
        lambda db: [list(scored_rows(db, s.key))[-1] for s in list_subjects(db) if s.id == "ann"]
    )
    assert [(row.time, row.final) for row in newest] == [(NOW - 60, None)]
    trial.send(backlog)
    assert trial.outcome().differences(unbroken) == []


def test_a_thousand_devices_do_so_at_once(tmp_path, test_data):
    """Each is compared with a twin at another site, which sent the same epochs in order."""
    recording = read_recording(test_data / "rest-actiwatch/C1025-d470.csv.gz").epochs
    size = BEFORE + BACKLOG + 1
    kinds = [ending_at(NOW, recording[150 * n : 150 * n + size]) for n in range(KINDS)]

    storm = Storm(kinds, DEVICES, BEFORE, BACKLOG)
    config = 'settle_seconds = 0\nscorer = "cole-kripke"\nrest_scorer = "cole-kripke"'
    with ForkedService(tmp_path, config=config) as service:
        Devices(service.mqtt_port, storm.earlier).finish()
        service.wait_for_metric("epochs_stored_total", epochs_in(storm.earlier))
        Devices(service.mqtt_port, storm.live + storm.backlog).finish()
        service.wait_for_metric("epochs_stored_total", (KINDS + DEVICES) * size)
        wait_for(service.is_idle)
        assert service.metric("epochs_late_total") == 0

    twins, wrong = storm.compare(service.data)
    states = {state for finals in twins for _, _, state, _ in finals[:-2]}
    assert {State.SLEEP, State.WAKE} <= states
    assert None not in states
    assert wrong == []
