"""Publishing to a real Mosquitto that forbids or lacks something."""

import asyncio
import contextlib
import json
import signal
import time

import aiomqtt
import pytest

from ingest.messages.delivery import Delivery
from ingest.mqtt.address import BrokerAddress
from sleepward.alerts import notices
from sleepward.maintenance import erase
from sleepward.runtime.status import Status
from sleepward.settings import Settings
from sleepward.sinks import mqtt, relay
from sleepward.sinks.delivery_check import check_delivery
from sleepward.sinks.mqtt_status import StatusPublisher
from sleepward.sinks.startup import relay_to_broker
from storage.journal import set_meta
from storage.tables.dead_letters import read_dead_letters
from tests.support.brokers import Broker, until
from tests.support.servers import Mosquitto

ALERTS, STATE = "sleepward/oak/ann/alerts", "sleepward/oak/ann/state"
OTHERS = "sleepward/elm/bob/alerts"
VERSIONS = pytest.mark.parametrize("version", ["auto", "3.1.1"])


class Guarded(Mosquitto):
    """Anyone may read. The user `device` may write anywhere, and others where `allow` says."""

    def __init__(self, folder, *topics):
        super().__init__(folder, "allow_anonymous true\nacl_file acl")
        self.allow(*topics)

    def allow(self, *topics):
        rules = ["topic read #", *(f"topic write {each}" for each in topics)]
        (self.folder / "acl").write_text("\n".join([*rules, "user device", "topic #", ""]))
        if self.process:
            self.process.send_signal(signal.SIGHUP)


def address(server, version="auto"):
    return BrokerAddress("127.0.0.1", server.port, version=version)


@contextlib.asynccontextmanager
async def running(work):
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


@contextlib.asynccontextmanager
async def listening(broker, topic="sleepward/#"):
    async def listen():
        async for message in client.messages:
            heard.append((message.topic.value, message.payload))

    heard = []
    async with aiomqtt.Client(**broker.client_options(), timeout=60) as client:
        await client.subscribe(topic, qos=1)
        async with running(listen()):
            yield heard


def enqueue(ward, *messages):
    with ward.context.write() as tx:
        for topic, body in messages:
            notices.publish(tx, topic, body, retain=topic.endswith("state"))


async def test_a_forbidden_alert_waits_in_order_is_shown_and_holds_up_no_other(ward, tmp_path):
    status = Status(ward.journal)
    with Guarded(tmp_path / "m", OTHERS) as server:
        broker = address(server)
        async with (
            listening(broker) as heard,
            running(relay_to_broker(ward.context, status, broker)),
        ):
            enqueue(ward, (STATE, b"wake"), (ALERTS, b"opened"), (OTHERS, b"1"))
            await until(lambda: heard and len(ward.outbox("mqtt")) == 1)
            problem = status.health()["problems"]["mqtt:refused"]
            assert "sleepward/+/+/alerts (Not authorized), sleepward/+/+/state" in problem

            server.allow("#")
            await until(lambda: "Reloading config" in server.log)
            enqueue(ward, (ALERTS, b"resolved"), (STATE, b"sleep"))
            await until(lambda: len(heard) == 2 and len(ward.outbox("mqtt")) == 2)
            ward.now += mqtt.RETRY_SECONDS
            await until(lambda: len(heard) == 4 and not ward.outbox("mqtt"))
    assert [body for _, body in heard] == [b"1", b"sleep", b"opened", b"resolved"]
    assert status.problems["mqtt:refused"] is status.problems["mqtt"] is None


@VERSIONS
async def test_neither_a_retained_state_nor_a_message_too_large_blocks_alerts(
    ward, tmp_path, version
):
    status, config = Status(ward.journal), "retain_available false\nmax_packet_size 1000"
    with Mosquitto(tmp_path / "m", f"allow_anonymous true\n{config}") as server:
        broker = address(server, version)
        enqueue(ward, (STATE, b"wake"), (OTHERS, b"x" * 2000), (ALERTS, b"opened"))
        async with (
            listening(broker) as heard,
            running(relay_to_broker(ward.context, status, broker)),
        ):
            await until(lambda: len(heard) == 2 and len(ward.outbox("mqtt")) == 1)
    assert heard == [(ALERTS, b"opened"), (STATE, b"wake")]
    assert "+/alerts (it closes the connection);" in status.problems["mqtt:refused"]


@VERSIONS
async def test_the_test_command_proves_that_the_broker_passed_it_on(tmp_path, monkeypatch, version):
    async def result(site):
        return (await check_delivery(settings, site, 1))["mqtt"]

    with Guarded(tmp_path / "m", "sleepward/elm/alerts") as server:
        settings = Settings(data=tmp_path, mqtt=server.url, mqtt_version=version)
        unheard = "nobody subscribes to sleepward/elm/alerts" if version == "auto" else None
        assert await result("elm") == (None, unheard)
        async with listening(address(server)):
            assert await result("elm") == (None, None)
        monkeypatch.setattr("sleepward.sinks.delivery_check._ECHO_SECONDS", 0.1)
        assert "let Sleepward publish" in (await result("oak")).problem


@VERSIONS
@pytest.mark.parametrize("retains", ["true", "false"])
async def test_readers_hear_of_a_start_and_an_orderly_stop(ward, tmp_path, version, retains):
    status = Status(ward.journal)
    status.report("broker", None)
    with Mosquitto(tmp_path / "m", f"allow_anonymous true\nretain_available {retains}") as server:
        async with listening(broker := address(server, version), "sleepward/status/+") as heard:
            async with running(StatusPublisher(Settings(), status, broker).run()):
                await until(lambda: heard)
            await until(lambda: len(heard) == 2)
    assert [json.loads(body) for _, body in heard] == [{"online": True}, {"online": False}]


async def test_a_forbidden_status_is_a_note_unless_it_was_asked_for(ward, tmp_path):
    status = Status(ward.journal)
    status.report("broker", None)
    with Guarded(tmp_path / "m") as server:
        for is_asked_for, kind, word in ((None, "notes", "ok"), (True, "problems", "degraded")):
            publisher = StatusPublisher(Settings(mqtt_status=is_asked_for), status, address(server))
            async with running(publisher.run()):
                await until(lambda kind=kind: status.health().get(kind))
            assert "the broker refuses it" in status.health()[kind]["mqtt_status"]
            assert status.health()["status"] == word


READINGS = {
    "sleepward/oak/w1/epochs": b"{}",
    "sleepward/oak/w2/epochs": b"{}",
    **{
        f"acme/{number}": json.dumps({"id": f"w{number}", "t": int(time.time()), "n": 1}).encode()
        for number in (1, 2)
    },
}
ACME = {"site": "oak", "topic": "acme/+", "device": "id", "time": "t", "count": "n"}


async def erase_with_retained_readings(ward, options):
    async with aiomqtt.Client(**options, timeout=60) as device:
        for topic, payload in READINGS.items():
            await device.publish(topic, payload, qos=1, retain=True)
    ward.restart(sources={"acme": ACME}, mqtt_publish=False)
    ward.enrol("ann", "w1")
    with ward.context.write() as tx:
        set_meta(tx.db, "uptime", 1)  # a service has run here
    return ward.do(erase.begin, "ann")


async def retained(broker):
    async with listening(broker, "#") as heard:
        async with aiomqtt.Client(**broker.client_options(), timeout=60) as client:
            await client.publish("end", b"", qos=1)
        await until(lambda: ("end", b"") in heard)
    return {topic for topic, payload in heard if payload}


async def test_an_erasure_removes_retained_readings_from_the_embedded_broker(ward, tmp_path):
    async with Broker(tmp_path / "embedded") as server:
        await erase_with_retained_readings(ward, server.address.client_options())
        async with running(relay_to_broker(ward.context, server.status, server.address)):
            await until(lambda: not ward.outbox(notices.RETAINED_CHANNEL))
        assert await retained(server.address) == {"sleepward/oak/w2/epochs", "acme/2"}
    # The service hears the removal too, and must not note the device's id again.
    ward.deliver([Delivery(f"sleepward/oak/{device}/epochs", b"", 0) for device in ("w1", "w2")])
    with ward.journal.read() as db:
        assert [each.source for each in read_dead_letters(db, 9)] == ["sleepward/oak/w2/epochs"]


@VERSIONS
async def test_an_erasure_is_not_done_while_a_sites_broker_retains_a_reading(
    ward, tmp_path, monkeypatch, version
):
    def waiting():
        return erase.finish(ward.context, plan, ward.context.settings, 0).waiting

    monkeypatch.setattr(relay, "_POSTPONE_SECONDS", 0)
    status = Status(ward.journal)
    with Guarded(tmp_path / "m") as server:
        broker = address(server, version)
        as_device = broker.client_options() | {"username": "device"}
        plan = await erase_with_retained_readings(ward, as_device)
        async with running(relay_to_broker(ward.context, status, broker)):
            await until(lambda: status.problems.get(notices.RETAINED_CHANNEL))
            assert "will not remove" in status.problems[notices.RETAINED_CHANNEL]
            assert "retained reading" in waiting()[0]
            server.allow("#")
            await until(lambda: not ward.outbox(notices.RETAINED_CHANNEL))
        assert waiting() == []
        assert await retained(broker) == {"sleepward/oak/w2/epochs", "acme/2"}
