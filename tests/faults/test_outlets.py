"""InfluxDB and a notification target fail, and epochs are taken in all the same."""

import signal

from storage.tables.dead_letters import read_dead_letters
from tests.faults.trial import ADMIN, NOW, STEPS
from tests.support.servers import wait_for


def test_influxdb_is_down_then_frozen_then_refuses_the_credentials(new_trial, unbroken, script):
    trial = new_trial()
    influx, waiting = trial.influx, 'outbox_entries{channel="influx"}'

    def take_in(first, end):
        trial.send(script.messages(first, end))
        trial.wait_until_stored()
        assert trial.service.http.get("/healthz").status_code == 200

    influx.stop(signal.SIGKILL)
    try:
        take_in(1, 8)
        trial.wait_for_problem("influx", "cannot be reached")
    finally:
        influx.start()
    wait_for(lambda: "influx" not in trial.problems())

    influx.process.send_signal(signal.SIGSTOP)
    try:
        take_in(8, 16)
        assert trial.service.metric(waiting) > 0
    finally:
        influx.process.send_signal(signal.SIGCONT)

    trial.query("SET PASSWORD FOR writer = 'changed'")
    try:
        take_in(16, STEPS)
        trial.wait_for_problem("influx", "it refused the credentials")
    finally:
        trial.query("SET PASSWORD FOR writer = 'right'")
    assert trial.outcome().differences(unbroken) == []
    assert trial.service.metric("deliveries_refused_total") == 0


def test_a_target_is_down_and_influxdb_rejects_the_nights(new_trial, unbroken, script):
    trial = new_trial()
    trial.influx.write(f'night valid="someone else\'s text" {NOW}', trial.database, ADMIN)
    trial.hook.status = 503
    trial.send(script.messages(1))
    trial.wait_for_problem("notify:hook", "the webhook answered 503")
    trial.wait_for_problem("influx:refused", "dead-letters")
    trial.hook.status = 204

    outcome, nights = trial.outcome(), unbroken.points["night"]
    assert [point["valid"] for point in outcome.points["night"]] == ["someone else's text"]
    outcome.points["night"] = nights
    assert outcome.differences(unbroken) == []
    assert trial.repeated_notices() == 0
    assert trial.service.metric("deliveries_refused_total") == len(nights)
    letters = trial.read(lambda db: read_dead_letters(db, 100))
    assert all("field type conflict" in letter.reason for letter in letters)
    assert sum(letter.payload.count(b"night,") for letter in letters) == len(nights)
