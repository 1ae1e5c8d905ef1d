"""What the outbox does about receivers that stay away, and how it shows."""

import asyncio
import json
import os
import shutil
import signal
from contextlib import aclosing
from types import SimpleNamespace

import aiomqtt
import pytest

from ingest.mqtt.address import BrokerAddress
from sleepward.alerts import notices
from sleepward.jobs import health_checks
from sleepward.runtime.status import Status
from sleepward.sinks import startup
from sleepward.sinks.mqtt import MqttSender
from sleepward.sinks.relay import relay
from storage import outbox
from storage.influx import writer as influx_writer
from storage.outbox import NotDeliveredError
from storage.tables.dead_letters import read_dead_letters
from tests.support.servers import Mosquitto

INFLUX = "http://127.0.0.1:9"


@pytest.fixture
def free_bytes(monkeypatch):
    disk = SimpleNamespace(free=10**12)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    return disk


class Watch:
    def __init__(self, ward):
        self.status = Status(ward.journal)
        self.status.report("broker", None)
        self._upkeep = health_checks.HealthChecks(ward.context, self.status)

    def problems(self):
        self._upkeep.check()
        self._upkeep.check()  # the second sees what the first did
        return self.status.health()["problems"]

    def metric(self, name, **labels):
        return self.status.registry.get_sample_value(f"sleepward_{name}", labels)


def enqueue(ward, channel, payloads, not_before=0):
    with ward.journal.write() as db:
        for payload in payloads:
            outbox.enqueue(db, channel, payload, not_before)


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


def test_the_oldest_points_give_way_at_the_limit_and_the_gap_shows(new_ward, free_bytes):
    ward = new_ward(influx=INFLUX, influx_outbox_megabytes=0.0105)
    payloads = [bytes([n]) * 997 for n in range(25)]  # 1,000 bytes each, once packed
    enqueue(ward, "notify:hook", payloads)
    enqueue(ward, "influx", payloads[:10])
    watch = Watch(ward)
    assert (watch.problems(), watch.metric("outbox_bytes", channel="influx")) == ({}, 10_000)
    enqueue(ward, "influx", payloads[10:])
    assert list(watch.problems()) == ["influx:gap"]
    assert (ward.outbox("influx"), ward.outbox()) == (payloads[15:], payloads)
    assert watch.metric("outbox_dropped_total") == 15
    assert "rebuild-influx" in Watch(ward).problems()["influx:gap"]
    with ward.journal.write() as db:
        outbox.forget_dropped(db, "influx")
    assert watch.problems() == {}


def test_a_nearly_full_disk_shows_and_points_make_room(new_ward, free_bytes, monkeypatch):
    monkeypatch.setattr(health_checks, "LOW_DISK_OUTBOX_BYTES", 2000)
    ward = new_ward(influx=INFLUX)
    enqueue(ward, "influx", [bytes(997)] * 5)
    watch, free_bytes.free = Watch(ward), 501 * 10**6
    assert watch.problems() == {}
    free_bytes.free = 499 * 10**6
    assert "nearly full" in watch.problems()["disk"]
    assert (watch.status.health()["status"], len(ward.outbox("influx"))) == ("degraded", 2)
    assert watch.metric("disk_free_bytes") == 499 * 10**6


def test_a_channel_that_falls_behind_shows_and_one_held_for_the_night_does_not(
    new_ward, free_bytes
):
    ward = new_ward(influx=INFLUX)
    watch = Watch(ward)
    enqueue(ward, "notify:hook", ["held"], not_before=ward.now + 3600)
    for minute in range(30):  # two come for each that goes
        enqueue(ward, "influx", [minute, minute])
        with ward.journal.write() as db:
            outbox.remove(db, outbox.due_entries(db, "influx", 0, 1))
        problems = watch.problems()
        assert bool(problems) == (minute > 21)
        ward.now, ward.uptime = ward.now + 60, ward.uptime + 60
    assert problems == {"outbox": "influx is more than 10 min behind"}
    assert watch.metric("outbox_delay_seconds", channel="influx") == 14 * 60


def test_what_waits_for_a_removed_target_is_kept_for_a_day(ward, free_bytes):
    ward.live("w1", battery=5)
    ward.restart(notify=[], mqtt_publish=False)
    with ward.journal.write() as db:
        outbox.trim(db, "mqtt", 0)
    watch = Watch(ward)
    assert "notify:hook is no longer in the settings" in watch.problems()["outbox"]
    ward.uptime += 86_000
    assert (list(watch.problems()), len(ward.outbox())) == (["outbox"], 1)
    ward.uptime += 1000
    assert (watch.problems(), ward.outbox()) == ({}, [])
    with ward.journal.read() as db:
        assert [letter.source for letter in read_dead_letters(db, 9)] == ["notify:hook"]


def test_a_problem_that_has_a_time_ends_by_itself(ward, free_bytes):
    watch = Watch(ward)
    watch.status.report("brief", "over", for_seconds=0)
    watch.status.report("long", "not over", for_seconds=3600)
    assert list(watch.problems()) == ["long"]


async def test_a_receiver_too_slow_for_a_large_batch_gets_smaller_ones(ward):
    taken = []

    async def send(payloads):
        if len(payloads) > 20:
            raise NotDeliveredError("it did not answer in time")
        taken.extend(payloads)
        return []

    enqueue(ward, "slow", range(30))
    relaying = asyncio.create_task(relay(ward.context, Status(ward.journal), "slow", send, 1000))
    await until(lambda: not ward.outbox("slow"))
    relaying.cancel()
    assert taken == list(range(30))


async def test_a_frozen_influxdb_is_given_up_on_and_tried_again(influx, monkeypatch):
    monkeypatch.setattr(influx_writer, "_TIMEOUT_SECONDS", 0.3)
    os.kill(influx.process.pid, signal.SIGSTOP)
    try:
        async with influx_writer.InfluxWriter(influx.url, "sleepward") as writer:
            with pytest.raises(NotDeliveredError, match="did not answer in time"):
                await writer.write_lines(b"m v=1 1000")
    finally:
        os.kill(influx.process.pid, signal.SIGCONT)


async def test_while_the_broker_is_away_only_the_newest_states_are_kept(ward, mosquitto):
    def publish(number):
        with ward.context.write() as tx:
            for topic, retain in (("a/state", True), ("b/state", True), ("a/alerts", False)):
                notices.publish(tx, topic, json.dumps({"n": number}).encode(), retain=retain)

    status, broker = Status(ward.journal), BrokerAddress("127.0.0.1", mosquitto.port)
    relaying = asyncio.create_task(startup.relay_to_broker(ward.context, status, broker))
    publish(0)
    await until(lambda: not ward.outbox("mqtt"))
    mosquitto.stop()
    for number in (1, 2, 3):
        publish(number)
    await until(lambda: status.problems["mqtt"] and len(ward.outbox("mqtt")) == 5)
    assert [(topic, json.loads(body)["n"]) for topic, body, _ in ward.outbox("mqtt")] == [
        *[("a/alerts", 1), ("a/alerts", 2)],
        *[("a/state", 3), ("b/state", 3), ("a/alerts", 3)],
    ]
    mosquitto.start()
    await until(lambda: not ward.outbox("mqtt"))
    relaying.cancel()
    await asyncio.wait([relaying])
    async with aiomqtt.Client("127.0.0.1", mosquitto.port, timeout=60) as client:
        await client.subscribe("a/state")
        assert (await anext(client.messages)).payload == b'{"n": 3}'


async def test_publishing_spares_the_queue_on_a_broker_that_names_sessions_by_user(ward, tmp_path):
    config = "allow_anonymous true\nuse_username_as_clientid true"
    with Mosquitto(tmp_path / "mosquitto", config) as mosquitto:

        def client(user):
            login = {"username": user, "identifier": user, "clean_session": False}
            return aiomqtt.Client("127.0.0.1", mosquitto.port, timeout=60, **login)

        async with client("service") as service:
            await service.subscribe("epochs", qos=1)
        async with client("device") as device:
            await device.publish("epochs", b"queued", qos=1)
        broker = BrokerAddress("127.0.0.1", mosquitto.port, "service")
        async with aclosing(MqttSender(ward.context, broker)) as send:
            await send([("state", b"{}", True)])
        async with client("service") as service, asyncio.timeout(60):
            assert (await anext(service.messages)).payload == b"queued"
