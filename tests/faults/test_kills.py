"""The service is killed, and all comes out as in an unbroken run."""

import random
import signal
import time

import pytest

from storage import outbox
from tests.faults.trial import STEPS


def test_the_unbroken_run_has_something_of_everything(unbroken, script):
    for name, recording in script.recordings.items():
        finals = unbroken.finals[name][: len(recording)]
        assert [row[:2] for row in finals] == [(epoch.time, epoch.count) for epoch in recording]
        assert all(row[2] is not None and row[3] is not None for row in finals)
    assert (
        len(unbroken.nights["ann"])
        == len(unbroken.points["night"]) - len(unbroken.nights["bob"])
        == 4
    )
    assert all(unbroken.points.values())
    assert len(unbroken.points["final"]) == unbroken.counts["epochs_final"]
    assert sum("battery_low" in alert for _, alert in unbroken.notices) == STEPS
    assert sum("timing_shifted" in alert for _, alert in unbroken.notices) == 1


def test_lost_data_is_noticed_in_every_comparison(new_trial, unbroken, script):
    """Ann's last night is sent as nulls."""
    trial = new_trial()
    trial.send(script.messages(1, 20))
    trial.send(
        [
            (name, body | {"counts": [None] * len(body["counts"])})
            for name, body in script.messages(20)
        ]
    )
    assert trial.outcome().differences(unbroken) == list(vars(unbroken))


@pytest.mark.timeout(900)
@pytest.mark.parametrize(("broker", "kills"), [("embedded", 20), ("mosquitto", 6)])
def test_kill_9_of_the_service_at_random_moments(
    broker, kills, request, new_trial, unbroken, script
):
    outside = request.getfixturevalue("roomy_mosquitto") if broker == "mosquitto" else None
    trial, rng, interrupted = new_trial(broker=outside), random.Random(broker), 0
    for step in range(1, kills + 1):
        devices = trial.start_sending(script.steps[step])
        assert devices.has_begun.wait(120)
        time.sleep(rng.uniform(0, 0.25))  # the moment, and no wait for anything
        assert trial.service.stop(signal.SIGKILL) == -signal.SIGKILL
        interrupted += bool(trial.unstored() or trial.read(outbox.backlog))
        if step % 7 == 0:  # and once more, while it starts
            trial.service.start(wait=False)
            time.sleep(rng.uniform(0, 0.4))
            trial.service.stop(signal.SIGKILL)
        trial.service.start()
        devices.finish()
    trial.send(script.messages(kills + 1))
    assert trial.outcome().differences(unbroken) == []
    assert interrupted, "no kill found the service at work"
    assert trial.repeated_notices() <= kills + kills // 7
