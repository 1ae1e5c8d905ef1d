"""`sleepward credentials`, and the commands that publish, beside a real service."""

import asyncio
import json
import os
import subprocess
import sys

import aiomqtt
import pytest
from typer.testing import CliRunner

from sleepward.cli import app
from storage.journal import Journal
from stream_scoring.errors import InputError
from tests.support.brokers import Authority, Broker
from tests.support.deployment import DEPLOY
from tests.support.servers import rows_of


@pytest.fixture
def run(tmp_path):
    def run(*words):
        arguments = ["credentials", *map(str, words), "--data", str(tmp_path / "service/data")]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    return run


def test_a_bulk_add_shows_each_password_once_and_is_audited(run, tmp_path):
    (tmp_path / "names").write_text("w1\r\n\n-w2\nw1\n")
    rows = rows_of(run("add", "device", "north", "w3", "--from", tmp_path / "names", "--csv"))
    assert [row["username"] for row in rows] == [f"device/north/{x}" for x in ("w3", "w1", "-w2")]
    assert all(cell[0].isalnum() for row in rows for cell in row.values()), "no formula"
    run("revoke", "device", "north", "w1")
    assert [row["name"] for row in json.loads(run("list", "--json"))] == ["-w2", "w3"]
    everything = run("list", "--revoked", "--json")
    assert [bool(row["revoked_at"]) for row in json.loads(everything)] == [False, True, False]
    with Journal(tmp_path / "service/data") as journal, journal.read() as db:
        stored = "\n".join(db.iterdump())
    assert len({row["password"] for row in rows}) == 3
    assert not any(row["password"] in stored + everything for row in rows)
    assert (stored.count("credential.add"), stored.count("credential.revoke")) == (3, 1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("add device north w2 w1", "device/north/w1 exists already"),
        ("add device north w2 --client-id fixed", "fixed is taken"),
        ("add device north w2 --client-id sleepward", "the service's"),
        ("add device north w2 --client-id =1+1", "a client id is"),
        ("add device north w2 w3 --client-id x", "one name at a time"),
        ("add device * w2", "a site id is"),
        ("add device north a.>", "1 to 64 letters"),
        ("add device north", "at least one NAME"),
        ("add device north --from nowhere", "nowhere: cannot be read"),
        ("revoke device north w1 w2", "no credential device/north/w2"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(run, words, cause):
    run("add", "device", "north", "w1", "--client-id", "fixed")
    before = run("list", "--revoked")
    with pytest.raises(InputError, match=cause):
        run(*words.split())
    assert run("list", "--revoked") == before


def test_a_locked_service_with_tls_takes_a_device_and_this_machines_commands(run, serve, tmp_path):
    (login,) = json.loads(run("add", "device", "north", "w1", "--json"))
    ca = Authority(tmp_path)
    chain, key = ca.issue("server", "127.0.0.1")
    service = serve(config=f'mqtt_tls_cert = "{chain}"\nmqtt_tls_key = "{key}"')
    tls = {"tls_params": aiomqtt.TLSParameters(ca_certs=str(ca.file))}
    body = {"start": "2026-03-01T22:15:00Z", "epoch_seconds": 60, "counts": [12, 0, 340]}
    messages = [(f"sleepward/north/{device}/epochs", body) for device in ("w2", "w1")]
    with pytest.raises(aiomqtt.MqttError, match=r"(?i)not authori"):
        service.publish(messages, **tls)
    service.publish(messages, username=login["username"], password=login["password"], **tls)
    service.wait_for_metric("epochs_stored_total", 3)

    (tmp_path / "day.csv").write_text(
        "time,count\n2026-03-01T22:15:00Z,1\n2026-03-01T22:16:00Z,2\n"
    )
    service.run("replay", tmp_path / "day.csv", "--device", "w3", "--mqtt", service.mqtt_url)
    service.wait_for_metric("epochs_stored_total", 5)
    assert "mqtt: sent" in service.run("alerts", "test").stdout
    assert login["password"] not in service.log


def test_the_example_publisher_gets_in_with_a_credential(run, tmp_path):
    (login,) = json.loads(run("add", "device", "north", "w1", "--json"))
    env = os.environ | {"MQTT_USERNAME": login["username"], "MQTT_PASSWORD": login["password"]}

    async def queued_after_publishing():
        async with Broker(tmp_path / "service/data") as broker:
            await broker.queued()
            command = [
                sys.executable,
                DEPLOY / "buffering_publisher.py",
                "127.0.0.1",
                "north",
                "w1",
            ]
            command += ["--no-tls", "--port", str(broker.address.port)]
            options = {"input": b"{}\n", "env": env, "cwd": tmp_path, "timeout": 120}
            await asyncio.to_thread(subprocess.run, command, check=True, **options)
            return await broker.queued()

    assert asyncio.run(queued_after_publishing()) == [b"{}"]
