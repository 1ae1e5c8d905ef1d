"""The broker dies or restarts, and all comes out as in an unbroken run."""

import asyncio
import os
import random
import signal
import time

import pytest

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import MqttError, connect
from tests.faults.trial import STEPS
from tests.support.servers import brokers_of, children_of, is_running, wait_for


def test_kill_9_of_the_embedded_broker(new_trial, unbroken, script):
    trial, rng = new_trial(), random.Random(1)
    for first in range(1, STEPS, 5):
        (broker,) = brokers_of(trial.service)
        devices = trial.start_sending(script.messages(first, first + 5))
        assert devices.has_begun.wait(120)
        time.sleep(rng.uniform(0, 0.05))
        os.kill(broker, signal.SIGKILL)
        wait_for(lambda: set(brokers_of(trial.service)) - {broker}, "a new broker")  # noqa: B023
        devices.finish()
    assert trial.outcome().differences(unbroken) == []
    assert "broker: no connection" in trial.service.log


def test_kill_9_of_the_receiving_process(new_trial, unbroken, script):
    trial = new_trial()
    (receiver,) = set(children_of(trial.service)) - set(brokers_of(trial.service))
    devices = trial.start_sending(script.messages(1))
    assert devices.has_begun.wait(120)
    os.kill(receiver, signal.SIGKILL)
    devices.finish()
    assert trial.outcome().differences(unbroken) == []
    assert "the receiving process ended" in trial.service.log
    children = children_of(trial.service)
    trial.service.stop(signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, children)), "its children to follow it")


def test_a_restart_copes_with_a_broker_left_behind(new_trial, unbroken, script):
    """It is frozen, so that it still holds its port and its files when the service is back."""
    trial = new_trial()
    trial.send(script.messages(1, 12))
    (broker,) = brokers_of(trial.service)
    os.kill(broker, signal.SIGSTOP)
    try:
        trial.service.stop(signal.SIGKILL)
        trial.service.start()
        assert not is_running(broker)
    finally:
        if is_running(broker):
            os.kill(broker, signal.SIGKILL)
    trial.send(script.messages(12))
    assert trial.outcome().differences(unbroken) == []


def test_mosquitto_is_restarted(roomy_mosquitto, new_trial, unbroken, script):
    trial = new_trial(broker=roomy_mosquitto)
    for first in range(1, STEPS, 8):
        devices = trial.start_sending(script.messages(first, first + 8))
        assert devices.has_begun.wait(120)
        roomy_mosquitto.stop()
        trial.wait_for_problem("broker", "no connection")
        assert trial.service.http.get("/healthz").status_code == 503
        roomy_mosquitto.start()
        devices.finish()
    assert trial.outcome().differences(unbroken) == []


@pytest.mark.parametrize("while_in", ["login", "subscription", "publishing"])
async def test_a_client_hears_at_once_of_a_broker_that_dies_before_it_answers(mosquitto, while_in):
    def freeze_at(step):
        if step == while_in:
            mosquitto.process.send_signal(signal.SIGSTOP)
            is_frozen.set()

    async def session():
        freeze_at("login")
        async with connect(BrokerAddress("127.0.0.1", mosquitto.port), "c", 10**6) as connection:
            freeze_at("subscription")
            await connection.subscribe(["a"])
            freeze_at("publishing")
            await connection.publish_all([("b", b"", False)] * 50)

    is_frozen, waiting = asyncio.Event(), asyncio.create_task(session())
    await is_frozen.wait()
    await asyncio.wait([waiting], timeout=0.2)
    mosquitto.stop(signal.SIGKILL)
    with pytest.raises(MqttError):
        await asyncio.wait_for(waiting, 60)
