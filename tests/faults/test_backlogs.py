"""Devices come back, and send their live epoch before their backlog."""

from ingest.files import read_recording
from ingest.messages import message_body
from storage.epochs import scored_rows
from storage.journal import Journal
from storage.subjects import list_subjects
from tests.faults.launch import set_wall_clock
from tests.faults.trial import NOW, STEPS, Devices, ForkedService, ending_at, topic
from tests.support.servers import wait_for

DEVICES, KINDS = 1000, 10
# benchmarks/reconnect_storm.py does the same with a day each, and the default scorer.
BEFORE, BACKLOG = 5, 30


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

    def everyone(part):
        bodies = [message_body(epochs[part]) for epochs in kinds]
        return [(topic(f"w{n}"), bodies[n % KINDS]) for n in range(DEVICES)]

    config = 'settle_seconds = 0\nscorer = "cole-kripke"\nrest_scorer = "cole-kripke"'
    service = ForkedService(tmp_path, config=config)
    set_wall_clock(tmp_path, NOW)
    with service:
        twins = [(topic(f"w{n}", "elm"), message_body(kinds[n])) for n in range(KINDS)]
        Devices(service.mqtt_port, twins + everyone(slice(BEFORE))).finish()
        service.wait_for_metric("epochs_stored_total", KINDS * size + DEVICES * BEFORE)
        Devices(service.mqtt_port, everyone(slice(-1, None)) + everyone(slice(BEFORE, -1))).finish()
        service.wait_for_metric("epochs_stored_total", (KINDS + DEVICES) * size)
        wait_for(service.is_idle)
        assert service.metric("epochs_late_total") == 0

    with Journal(service.data) as journal, journal.read() as db:
        finals = {
            (s.site, s.id): [
                (r.time, r.count, r.final, r.rest_final) for r in scored_rows(db, s.key)
            ]
            for s in list_subjects(db)
        }
    expected = [finals["elm", f"w{n}"] for n in range(KINDS)]
    assert all(row[2] is not None for rows in expected for row in rows[:-2])
    assert len({row[2] for rows in expected for row in rows[:-2]}) > 1
    assert [n for n in range(DEVICES) if finals["oak", f"w{n}"] != expected[n % KINDS]] == []
