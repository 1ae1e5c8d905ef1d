"""The shipped Mosquitto configuration and the example publisher, on real Mosquitto."""

import asyncio
import json
import os
import signal
import sqlite3
import ssl
import subprocess
import sys
from contextlib import closing

import aiomqtt
import pytest

from ingest.messages.fields import SUBSCRIPTIONS
from tests.support.deployment import (
    DEPLOY,
    SERVICES,
    ShippedMosquitto,
    add_account,
    configure,
    environment,
    initialise,
)
from tests.support.servers import installed, wait_for

OWN_TOPIC = "sleepward/north/w1/epochs"


@pytest.fixture
def broker(tmp_path):
    initialise(tmp_path)
    server = ShippedMosquitto(tmp_path)
    server.logins = {
        role: add_account(tmp_path, role, "north", "w1") for role in ("device", "gateway", "reader")
    }
    with server:
        yield server


def outside(broker, role, **options):
    login = broker.logins.get(role, {})
    return aiomqtt.Client(
        "127.0.0.1",
        broker.tls_port,
        username=login.get("MQTT_USERNAME"),
        password=login.get("MQTT_PASSWORD"),
        tls_context=ssl.create_default_context(cafile=broker.ca_file),
        timeout=60,
        **options,
    )


def service(broker):
    """Connects as Sleepward does: with its login, and a session that outlasts the connection."""
    return aiomqtt.Client(
        "127.0.0.1",
        broker.port,
        username="sleepward",
        password=environment(broker.folder, "sleepward")["SLEEPWARD_MQTT_PASSWORD"],
        identifier="sleepward",
        clean_session=False,
        timeout=60,
    )


async def leave_a_session(broker):
    async with service(broker) as client:
        await client.subscribe([(topic, 1) for topic in SUBSCRIPTIONS])


async def received_before(client, last):
    messages = []
    async for message in client.messages:
        if message.payload == last:
            break
        messages.append((str(message.topic), message.payload))
    return messages


async def queued_for_the_service(broker):
    async with outside(broker, "gateway") as gateway:
        await gateway.publish(OWN_TOPIC, b"end", qos=1)
    async with service(broker) as client:
        return await received_before(client, b"end")


@pytest.mark.parametrize(
    ("role", "allowed"),
    [("device", ["north/w1"]), ("gateway", ["north/w1", "north/w2"]), ("reader", [])],
)
async def test_an_account_publishes_only_its_own_readings(broker, role, allowed):
    def topics(devices):
        return [topic.replace("+/+", device) for device in devices for topic in SUBSCRIPTIONS]

    await leave_a_session(broker)
    async with outside(broker, role) as client:
        for topic in topics(["north/w1", "north/w2", "south/w1"]):
            await client.publish(topic, b"x", qos=1)
    expected = [(topic, b"x") for topic in topics(allowed)]
    assert await queued_for_the_service(broker) == expected


async def test_a_sources_topic_is_open_only_to_its_sites_gateways(tmp_path):
    initialise(tmp_path)
    configure(tmp_path, "topics", "north", "home/+/BTtoMQTT/+", "home/+/LWT")
    for bad in ("#", "+/north/w1/state", "sleepward/#", "a/b#", "a\nuser b"):
        assert configure(tmp_path, "topics", "north", bad, check=False).returncode == 2
    broker = ShippedMosquitto(tmp_path)
    accounts = {"device": "device north", "stranger": "gateway south", "gateway": "gateway north"}
    broker.logins = {
        key: add_account(tmp_path, *each.split(), "g") for key, each in accounts.items()
    }
    with broker:
        async with service(broker) as client:
            await client.subscribe([(OWN_TOPIC, 1), ("home/+/BTtoMQTT/+", 1)])
        for key in accounts:
            will = aiomqtt.Will("home/g/LWT", "offline", retain=True) if key == "gateway" else None
            async with outside(broker, key, will=will) as client:
                await client.publish("home/g/BTtoMQTT/AA", key, qos=1)
        assert await queued_for_the_service(broker) == [("home/g/BTtoMQTT/AA", b"gateway")]


async def test_only_a_reader_hears_states_and_alerts_and_only_its_sites(broker):
    ours = ["sleepward/north/r1/state", "sleepward/north/r1/alerts", "sleepward/north/alerts"]
    async with outside(broker, "reader") as reader, outside(broker, "device") as device:
        for client in (reader, device):
            await client.subscribe("sleepward/#", qos=1)
        for topic in (*ours, OWN_TOPIC):
            await device.publish(topic, b"from the device", qos=1)
        async with service(broker) as client:
            for topic in (*ours, "sleepward/south/r1/state", "sleepward/south/alerts"):
                await client.publish(topic, b"x", qos=1)
            await client.publish(ours[0], b"end", qos=1)
        assert await received_before(reader, b"end") == [(topic, b"x") for topic in ours]
        await device.publish(OWN_TOPIC, b"its answer follows all that was sent to it", qos=1)
        assert len(device.messages) == 0


async def test_no_way_in_without_tls_and_the_right_password(broker):
    broker.logins["mistyped"] = broker.logins["device"] | {"MQTT_PASSWORD": "mistyped"}
    user, password = broker.logins["device"].values()
    for client in (
        outside(broker, "anonymous"),
        outside(broker, "mistyped"),
        aiomqtt.Client("127.0.0.1", broker.port),
        aiomqtt.Client("127.0.0.1", broker.tls_port, username=user, password=password, timeout=2),
    ):
        with pytest.raises(aiomqtt.MqttError):
            await client.__aenter__()


async def test_the_queue_outlasts_a_restart_and_a_device_with_the_services_client_id(broker):
    await leave_a_session(broker)
    # Mosquitto's default would keep 1,000 of them.
    sent = [(OWN_TOPIC, str(number).encode()) for number in range(1200)] + [
        (OWN_TOPIC, b"x" * 2**20)
    ]
    async with outside(broker, "device", identifier="sleepward") as device:
        for topic, payload in sent:
            await device.publish(topic, payload, qos=1)
    broker.stop()
    broker.start()
    assert await queued_for_the_service(broker) == sent


def test_accounts_and_the_certificate_change_without_a_restart(broker):
    def publishes(login):
        where = ["-h", "127.0.0.1", "-p", str(broker.tls_port), "--cafile", broker.ca_file]
        who = ["-u", login["MQTT_USERNAME"], "-P", login["MQTT_PASSWORD"]]
        command = [installed("mosquitto_pub"), *where, *who, "-q", "1", "-t", OWN_TOPIC, "-n"]
        return subprocess.run(command, capture_output=True).returncode == 0

    assert publishes(broker.logins["device"])
    before = ssl.get_server_certificate(("127.0.0.1", broker.tls_port))
    added = add_account(broker.folder, "device", "north", "w2")
    configure(broker.folder, "remove", "device", "north", "w1")
    configure(broker.folder, "renew", "127.0.0.1")
    broker.process.send_signal(signal.SIGHUP)
    wait_for(lambda: publishes(added))
    assert not publishes(broker.logins["device"])
    assert ssl.get_server_certificate(("127.0.0.1", broker.tls_port)) != before
    listed = configure(broker.folder, "list").stdout
    assert listed == "device north w2\ngateway north w1\nreader north w1\n"


def test_the_health_check_passes_only_while_the_broker_runs(broker):
    _, line = SERVICES["mosquitto"]["healthcheck"]["test"]
    line = line.replace("$$", "$").replace("1883", str(broker.port))
    env = os.environ | environment(broker.folder, "mosquitto")
    assert subprocess.run(["sh", "-c", line], env=env).returncode == 0
    broker.stop()
    assert subprocess.run(["sh", "-c", line], env=env).returncode != 0


def test_the_publisher_loses_nothing_while_offline_or_when_killed(broker):
    messages = [
        json.dumps({"start": 1772403300 + 60 * n, "counts": [n]}).encode() for n in range(6)
    ]
    buffer = broker.folder / "buffer.sqlite3"

    def start(lines):
        command = [sys.executable, DEPLOY / "buffering_publisher.py", "127.0.0.1", "north", "w1"]
        command += ["--port", str(broker.tls_port), "--ca-file", broker.ca_file, "--limit", "5"]
        env = os.environ | broker.logins["device"]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, env=env, cwd=broker.folder)
        process.stdin.write(b"\n".join(lines) + b"\n")
        process.stdin.close()
        return process

    def is_buffered(message):
        with closing(sqlite3.connect(buffer, timeout=60)) as db:
            has_table = db.execute("SELECT 1 FROM sqlite_master").fetchone()
            return has_table and (message,) in db.execute("SELECT message FROM waiting").fetchall()

    asyncio.run(leave_a_session(broker))
    broker.stop()
    with start([messages[0], b"not JSON", *messages[1:3]]) as first:
        try:
            wait_for(lambda: is_buffered(messages[2]))
        finally:
            first.kill()
    with start(messages[3:]) as second:
        try:
            wait_for(lambda: is_buffered(messages[5]) and not is_buffered(messages[0]))
            broker.start()
            assert second.wait(120) == 0
        finally:
            second.kill()
    arrived = [payload for _, payload in asyncio.run(queued_for_the_service(broker))]
    # The oldest gave way to the limit, unless it was already on its way.
    assert arrived in (messages, messages[1:])
    assert not is_buffered(messages[5])
