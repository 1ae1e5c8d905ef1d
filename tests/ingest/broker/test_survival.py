"""The embedded broker when it is killed, left behind or full."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys

import aiomqtt
import pytest

from ingest.broker import admin, config, process, queue
from ingest.messages.fields import SUBSCRIPTIONS
from ingest.mqtt.connection import connect
from stream_scoring.errors import InputError
from tests.support.brokers import END, Broker, bare_client, heard_until, publish_packet, until

TOPIC = "sleepward/north/w1/epochs"
# A service that dies and leaves its broker running, since that is deaf to the kernel's signal.
CARELESS_SERVICE = """
import asyncio, os, pathlib, sys
from ingest.broker import process

async def main(folder):
    process._PR_SET_PDEATHSIG = -1
    log = folder / "nats-server.log"
    log.unlink()
    child = await process.spawn(process.bundled_binary(), folder / "nats-server.conf", log)
    await process.ready_port(child, log)
    print(child.pid, flush=True)
    os._exit(0)

asyncio.run(main(pathlib.Path(sys.argv[1])))
"""


async def publish(broker, *payloads, **options):
    async with broker.own() as client:
        for payload in payloads:
            await client.publish(TOPIC, payload, qos=1, **options)


async def receive(client, count):
    async with asyncio.timeout(120):
        return [(await anext(client.messages)).payload for _ in range(count)]


async def receive_unacknowledged(connection, count):
    await connection.wait_until(lambda: connection.waiting >= count)
    return [message.payload for message in await connection.receive()]


async def test_what_the_service_did_not_acknowledge_comes_again_without_the_long_wait(tmp_path):
    async with Broker(tmp_path) as broker:
        async with connect(broker.address, "sleepward", 60) as service:
            await service.subscribe(SUBSCRIPTIONS)
            await publish(broker, "1", "2")
            assert await receive_unacknowledged(service, 2) == [b"1", b"2"]
        async with connect(broker.address, "sleepward", 60) as service:
            await service.subscribe(SUBSCRIPTIONS)
            assert await receive_unacknowledged(service, 2) == [b"1", b"2"]
            # This is what makes the test mean something: left alone they would take 15 min.
            consumers = await broker.consumers()
            assert [each.config.ack_wait for each in consumers] == [900] * 2
        pid = broker.pid
        await publish(broker, "3")
        os.kill(pid, signal.SIGKILL)
        await broker.restarted_since(pid)
        async with broker.service() as service:
            assert await receive(service, 3) == [b"1", b"2", b"3"]
        assert "is restarting" in broker.problems[0]
        await until(lambda: not broker.problem())


async def several_rounds(broker):
    for _ in range(3):
        await broker.well()


@pytest.mark.parametrize("has_restarted", [False, True])
async def test_a_backlog_comes_once_however_slow_its_first_commit(
    tmp_path, monkeypatch, has_restarted
):
    monkeypatch.setattr(queue, "_STUCK_SECONDS", 0)
    async with Broker(tmp_path) as broker:
        async with connect(broker.address, "sleepward", 60) as service:
            await service.subscribe(SUBSCRIPTIONS)
            await publish(broker, "in flight")
            await receive_unacknowledged(service, 1)
        await publish(broker, "queued")
        if has_restarted:
            os.kill(pid := broker.pid, signal.SIGKILL)
            await broker.restarted_since(pid)
        while any(each.push_bound for each in await broker.consumers()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        await several_rounds(broker)
        async with connect(broker.address, "sleepward", 60) as service:
            await service.subscribe(SUBSCRIPTIONS)
            await several_rounds(broker)
            await publish(broker, "live")
            assert await receive_unacknowledged(service, 3) == [b"in flight", b"queued", b"live"]


async def test_backlogs_of_epochs_and_raw_samples_do_not_stall_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "MAX_IN_FLIGHT", 10)
    monkeypatch.setattr(queue, "MAX_IN_FLIGHT", 10)
    monkeypatch.setattr(queue, "_RAW_IN_FLIGHT", 3)
    topics = [f"sleepward/north/w{i}/{kind}" for i in range(30) for kind in ("epochs", "raw")]
    async with Broker(tmp_path) as broker:
        await broker.queued()
        async with broker.own() as client:
            for topic in topics:
                await client.publish(topic, topic, qos=1)
    async with Broker(tmp_path) as broker, broker.service() as service:
        assert sorted(await receive(service, 60)) == sorted(topic.encode() for topic in topics)


@pytest.mark.parametrize("is_stopped", [False, True])
async def test_a_broker_left_behind_is_ended_and_its_queue_taken_over(tmp_path, is_stopped):
    async with Broker(tmp_path) as earlier:
        await earlier.queued()
    command = [sys.executable, "-c", CARELESS_SERVICE, earlier.folder]
    pid = int(await asyncio.to_thread(subprocess.check_output, command))
    try:
        await publish(earlier, "waiting")
        if is_stopped:
            os.kill(pid, signal.SIGSTOP)
        port = earlier.address.port if is_stopped else 0
        async with Broker(tmp_path, mqtt_listen=f"127.0.0.1:{port}") as broker:
            assert await broker.queued() == [b"waiting"]
        with pytest.raises(aiomqtt.MqttError, match="refused"):
            await publish(earlier, "nobody listens")
    finally:
        if process._holder(earlier.folder) == pid:
            os.kill(pid, signal.SIGKILL)


async def test_another_folders_broker_is_left_alone(tmp_path):
    async with Broker(tmp_path / "a") as other:
        with pytest.raises(InputError, match="Address already in use"):
            await Broker(tmp_path / "b", mqtt_listen=str(other.address)).__aenter__()
        await publish(other, "alive")
        assert other.problems == []


async def test_a_broker_that_cannot_restart_is_reported_until_it_can(tmp_path):
    binary = tmp_path / "nats-server"
    binary.symlink_to(process.bundled_binary())
    async with Broker(tmp_path / "data", nats_server=binary) as broker:
        binary.unlink()
        os.kill(broker.pid, signal.SIGKILL)
        await until(lambda: "cannot start: cannot run" in broker.problem())
        binary.symlink_to(process.bundled_binary())
        await until(lambda: not broker.problem())
        await publish(broker, "alive")


async def test_a_full_queue_refuses_messages_and_drops_none_that_it_took(tmp_path):
    async with Broker(tmp_path, mqtt_queue_megabytes=1) as broker:
        await broker.queued()
        await until(lambda: broker.embedded._queue._has_limits)
        taken = [bytes([letter]) * 300_000 for letter in b"abc"]
        await publish(broker, *taken)
        with pytest.raises(aiomqtt.MqttError):
            await publish(broker, b"d" * 300_000, timeout=0.5)
        await until(lambda: "maximum bytes" in (broker.folder / "nats-server.log").read_text())
        await until(lambda: "queue is near its 1 MB" in broker.problem())
        assert await broker.queued() == taken
        await until(lambda: not broker.problem())
    files = [path for path in broker.folder.rglob("*") if path.is_file()]
    assert not any(b"a" * 100 in path.read_bytes() for path in files), "nothing read is kept"


async def test_an_absent_reader_does_not_crowd_out_the_epochs(tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "_KEPT_FOR_READERS", 1)
    state = "sleepward/north/w1/state"
    async with Broker(tmp_path, mqtt_queue_megabytes=1) as broker:
        await broker.queued()
        async with broker.client(identifier="reader", clean_session=False) as reader:
            await reader.subscribe(state, qos=1)
        await publish(broker, "oldest of all")
        async with broker.own() as service:
            for letter in b"ab":
                await service.publish(state, bytes([letter]) * 300_000, qos=1)
        await until(lambda: broker.embedded._queue._next_purge)
        await broker.well()
        async with broker.client(identifier="reader", clean_session=False) as reader:
            assert await receive(reader, 1) == [b"b" * 300_000]
        assert await broker.queued() == [b"oldest of all"]


async def test_a_full_disk_is_reported_and_mended_once_there_is_room(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", tmp_path]
    if (await asyncio.to_thread(subprocess.run, mount, capture_output=True)).returncode:
        pytest.skip("needs the right to mount a small disk")
    try:
        async with Broker(tmp_path / "data") as broker:
            await broker.queued()
            await publish(broker, "before")
            async with broker.own() as device:
                with contextlib.suppress(OSError):
                    (tmp_path / "filler").write_bytes(bytes(2**22))
                with pytest.raises(aiomqtt.MqttError):
                    await device.publish(TOPIC, bytes(10_000), qos=1, timeout=0.5)
            await until(lambda: "cannot start: the disk is full" in broker.problem())
            (tmp_path / "filler").unlink()
            await until(lambda: not broker.problem())
            await publish(broker, "after")
            assert await broker.queued() == [b"before", b"after"]
    finally:
        await asyncio.to_thread(subprocess.run, ["umount", "--lazy", tmp_path])


async def test_a_broker_that_hangs_is_restarted(tmp_path, monkeypatch):
    async with Broker(tmp_path) as broker:
        pid = broker.pid
        with monkeypatch.context() as impatient:
            # Before the first request of its watch, which starts when we first wait.
            os.kill(pid, signal.SIGSTOP)
            impatient.setattr(admin, "_ANSWER_SECONDS", 0.1)
            await until(lambda: "gave no answer" in broker.problem())
        await broker.restarted_since(pid)
        await publish(broker, "alive")


async def test_connections_past_the_limit_are_refused_and_reported(tmp_path):
    async with Broker(tmp_path, mqtt_max_connections=10) as broker, broker.own() as early:
        address = broker.address.host, broker.address.port
        crowd = [await asyncio.open_connection(*address) for _ in range(10)]
        await until(lambda: "refuses connections past its 10" in broker.problem())
        await early.publish(TOPIC, qos=1)
        for _, writer in crowd:
            writer.close()


async def test_a_message_past_the_limit_costs_only_its_senders_connection(tmp_path):
    async with Broker(tmp_path) as broker, broker.service() as service:
        async with bare_client(broker.address) as (reader, writer), asyncio.timeout(120):
            writer.write(publish_packet(TOPIC, b"x" * (8 * 2**20 + 1)))
            with contextlib.suppress(ConnectionError):
                assert await reader.read() == b""  # dropped, with no PUBACK
        await service.publish(END, qos=1)
        assert await heard_until(service, END) == []


async def test_a_retained_reading_does_not_come_again_at_each_start(tmp_path):
    async with Broker(tmp_path) as broker:
        await publish(broker, "retained", retain=True)
        while await broker.queued() != [b"retained"]:  # noqa: ASYNC110
            await asyncio.sleep(1)  # it is stored a moment after its PUBACK
    async with Broker(tmp_path) as broker:
        assert b"retained" not in await broker.queued()
