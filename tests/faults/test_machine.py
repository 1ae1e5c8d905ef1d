"""The disk fills, the wall clock jumps, and a second service is started by mistake."""

import json
import resource
from functools import partial

from storage.journal import FILE_NAME, Journal, get_meta, sole_service
from tests.faults.trial import NOW, ForkedService, topic
from tests.support.servers import brokers_of, wait_for

DAY = 86_400


def test_a_full_disk_stops_intake_and_loses_nothing(roomy_mosquitto, new_trial, unbroken, script):
    """A limit on the size of files fails every write, as a full disk does, and needs no root."""
    trial = new_trial(broker=roomy_mosquitto)
    limit = partial(resource.prlimit, trial.service.process.pid, resource.RLIMIT_FSIZE)
    trial.hook.status = 503
    trial.send(script.messages(1, 10))
    trial.wait_until_stored()

    room = limit()
    limit((0, room[1]))
    trial.wait_for_problem("journal", "cannot be written")
    trial.send(script.messages(10, 20))
    trial.hook.status = 204
    trial.wait_for_problem("notify:hook", "waits for the journal")
    assert trial.service.http.get("/healthz").status_code == 503
    assert trial.service.http.get("/api/v1/alerts").json()
    assert trial.unstored() > 0
    limit(room)

    trial.send(script.messages(20))
    assert trial.outcome().differences(unbroken) == []
    assert trial.repeated_notices() == 0
    wait_for(lambda: "journal" not in trial.problems())


def test_the_wall_clock_jumps_back_and_forward(new_trial, unbroken, script):
    trial = new_trial()
    trial.set_clock(NOW - 30 * DAY)
    trial.wait_for_problem("clock", "jumped 30 days back")
    trial.send(script.messages(1, 8))  # all of it from the future, as the service sees it
    trial.service.stop()
    trial.service.start()
    trial.wait_for_problem("clock", "jumped 30 days back")

    trial.set_clock(NOW + 400 * DAY)
    trial.wait_for_problem("clock", "jumped 400 days forward")
    trial.wait_until_stored()
    trial.send(script.messages(8))  # and this from long ago, though its alerts are news
    assert trial.outcome().differences(unbroken) == []


def refusal_of(folder, data):
    second = ForkedService(folder, "--data", data, "--scorer", "sadeh")
    try:
        assert second.start(wait=False).process.wait(120) == 2
    finally:
        second.stop()
    return second.log


def test_a_second_service_is_refused_and_the_first_goes_on(tmp_path):
    with ForkedService(tmp_path / "first") as first:
        (broker,) = brokers_of(first)
        assert "another service is already using" in refusal_of(tmp_path / "second", first.data)
        assert brokers_of(first) == [broker]
        first.publish([(topic("w1"), {"start": NOW, "epoch_seconds": 60, "counts": [1]})])
        first.wait_for_metric("epochs_stored_total", 1)
    with Journal(first.data) as journal, journal.read() as db:
        assert json.loads(get_meta(db, "settings"))["scorer"] is None


def test_a_second_service_does_not_so_much_as_open_the_journal(tmp_path):
    """A newer one would migrate it under the first."""
    with sole_service(tmp_path / "data"):
        assert "another service" in refusal_of(tmp_path / "second", tmp_path / "data")
    assert not (tmp_path / "data" / FILE_NAME).exists()
