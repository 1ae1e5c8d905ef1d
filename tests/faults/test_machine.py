"""The disk fills, the wall clock jumps, and a second service is started by mistake."""

import resource
from functools import partial

from storage.journal import get_meta
from tests.support.servers import children_of, wait_for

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


def test_a_second_service_is_refused_and_the_first_goes_on(new_trial, script):
    trial = new_trial()
    (broker,), settings = children_of(trial.service), partial(get_meta, key="settings")
    before = trial.read(settings)
    second = trial.service.run("serve", "--http", "127.0.0.1:0", "--scorer", "sadeh", check=False)
    assert (second.returncode, "another service is already using" in second.stderr) == (2, True)
    assert (trial.read(settings), children_of(trial.service)) == (before, [broker])
    trial.send(script.steps[1])
    trial.wait_until_stored()
