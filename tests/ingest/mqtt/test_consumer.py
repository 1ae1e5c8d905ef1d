"""The consumer against both real brokers."""

import asyncio
import contextlib
import os
import signal
from dataclasses import replace

import aiomqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ingest.broker.embedded import EmbeddedBroker
from ingest.mqtt import consumer
from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import MAX_BATCH_BYTES, connect
from ingest.mqtt.consumer import consume
from ingest.mqtt.errors import MqttError
from ingest.mqtt.events import Connected, Downgraded, Dropped
from ingest.mqtt.receiver import _Batch, _gather
from stream_scoring.errors import InputError
from tests.support.servers import Mosquitto, free_port

TOPIC = "sleepward/s/d/epochs"


@pytest.fixture(params=["mosquitto", "embedded"])
async def broker(request, tmp_path):
    if request.param == "mosquitto":
        yield BrokerAddress("127.0.0.1", request.getfixturevalue("mosquitto").port)
    else:
        address = BrokerAddress("127.0.0.1", free_port())
        async with EmbeddedBroker(tmp_path / "broker", address, client_id="test") as server:
            supervising = asyncio.create_task(server.supervise())
            yield address
            supervising.cancel()


class Receiver:
    """Stores batches while `open` is set."""

    def __init__(self, broker):
        self.broker, self.seen, self.batches, self.problems = broker, [], [], []
        self.open, self.events = asyncio.Event(), []
        self.open.set()

    async def run(self):
        async with contextlib.aclosing(
            consume(self.broker, "test", self.problems.append, on_event=self.events.append)
        ) as source:
            async for deliveries, acknowledge, _ in source:
                self.seen += [int(delivery.payload) for delivery in deliveries]
                self.batches.append(len(deliveries))
                await self.open.wait()
                await acknowledge(())

    @contextlib.asynccontextmanager
    async def running(self, wait=True):
        self.problems.clear()
        task = asyncio.create_task(self.run())
        try:
            await until(lambda: None in self.problems or not wait)
            yield self
        finally:
            task.cancel()
            await asyncio.wait([task])


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


async def publish(broker, numbers, qos=1, size=0):
    async with aiomqtt.Client(**broker.client_options()) as client:
        for number in numbers:
            await client.publish(TOPIC, str(number).ljust(size), qos=qos)


async def test_only_what_was_not_stored_comes_again(broker):
    receiver = Receiver(broker)
    async with receiver.running():
        await publish(broker, [1])
        await until(lambda: receiver.seen == [1])
        receiver.open.clear()
        await publish(broker, [2])
        await until(lambda: receiver.seen == [1, 2])  # so 1 has been acknowledged
    await publish(broker, [3])
    receiver.open.set()
    receiver.seen.clear()
    async with receiver.running():
        await until(lambda: {2, 3} <= set(receiver.seen))
    assert 1 not in receiver.seen


async def stall_and_resume(broker, count, size=0):
    async with Receiver(broker).running() as receiver:
        receiver.open.clear()
        await publish(broker, range(count), size=size)
        await until(lambda: receiver.batches)
        assert len(receiver.batches) == 1
        receiver.open.set()
        await until(lambda: len(set(receiver.seen)) == count)
    return receiver


async def test_a_slow_store_loses_nothing(broker):
    receiver = await stall_and_resume(broker, 1500)  # more than Mosquitto queues by default
    assert sorted(set(receiver.seen)) == list(range(1500))


async def test_what_mosquitto_withholds_from_a_slow_store_comes_without_a_restart(mosquitto):
    """Past the sockets' buffers, it writes only its `max_queued_messages` of 1,000."""
    receiver = await stall_and_resume(BrokerAddress("127.0.0.1", mosquitto.port), 1800, size=42_000)
    assert receiver.problems == [None]
    assert set(receiver.events) == {Connected(has_resumed=False), Connected(has_resumed=True)}


async def test_what_mosquitto_drops_while_the_service_is_away_is_counted(mosquitto):
    broker = BrokerAddress("127.0.0.1", mosquitto.port)
    async with Receiver(broker).running():
        pass
    await publish(broker, range(1234))
    async with Receiver(broker).running() as receiver:
        await publish(broker, [5000])
        await until(lambda: 5000 in receiver.seen)
        await until(lambda: any(isinstance(event, Dropped) for event in receiver.events))
    assert set(receiver.seen) == {*range(1000), 5000}
    assert receiver.events[-1] == Dropped(234)


async def test_a_large_batch_is_followed_by_a_small_one_and_the_rest_keeps_its_order(
    broker, monkeypatch
):
    monkeypatch.setattr("ingest.mqtt.receiver._LARGE_BATCH_MESSAGES", 40)
    async with connect(broker, "test", 60) as connection:
        await connection.subscribe([TOPIC])
        await publish(broker, range(15))
        await connection.wait_until(lambda: connection.waiting == 15)
        small = await _gather(connection, _Batch(40, 0, 0), 0)
        rest = await _gather(connection, _Batch(len(small), 0, 0), 0)
    assert (len(small), len(rest)) == (10, 5)
    assert [int(message.payload) for message in small + rest] == list(range(15))


async def test_a_slow_store_gets_batches_of_bounded_size(broker):
    receiver = await stall_and_resume(broker, 350, size=MAX_BATCH_BYTES // 100 + 1)
    assert max(receiver.batches) == 100


async def leave_a_backlog(broker, count):
    async with Receiver(broker).running():
        pass
    await publish(broker, range(count), size=MAX_BATCH_BYTES // 4)


async def test_a_backlog_of_many_batches_does_not_keep_it_from_subscribing(broker):
    await leave_a_backlog(broker, 15)
    async with Receiver(broker).running() as receiver:
        await until(lambda: len(set(receiver.seen)) == 15)
    assert receiver.problems == [None]


async def test_a_publisher_that_is_given_the_services_backlog_publishes_and_leaves_it(broker):
    await leave_a_backlog(broker, 15)
    async with connect(broker, "test", 20) as connection:
        await connection.publish_all([("sleepward/s/d/state", b"", False)])
    async with Receiver(broker).running() as receiver:
        await until(lambda: len(set(receiver.seen)) == 15)


async def test_long_topics_count_towards_the_size_of_a_batch(mosquitto):
    broker = BrokerAddress("127.0.0.1", mosquitto.port)
    async with Receiver(broker).running() as receiver:
        receiver.open.clear()
        async with aiomqtt.Client(**broker.client_options()) as client:
            for number in range(250):
                topic = f"sleepward/s/{'d' * (MAX_BATCH_BYTES // 100)}/epochs"
                await client.publish(topic, number, qos=1)
        receiver.open.set()
        await until(lambda: len(receiver.seen) == 250)
    assert max(receiver.batches) == 100


async def test_properties_that_paho_cannot_read_hold_nothing_up(mosquitto, monkeypatch):
    monkeypatch.setattr(consumer, "DOWNGRADE_SECONDS", 0)
    broker = BrokerAddress("127.0.0.1", mosquitto.port)
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("firmware", "\N{BYTE ORDER MARK}1.0")
    options = broker.client_options() | {"protocol": aiomqtt.ProtocolVersion.V5}
    async with Receiver(broker).running() as receiver, aiomqtt.Client(**options) as client:
        await client.publish(TOPIC, 1, qos=1, properties=properties)
        await client.publish(TOPIC, 2, qos=1)
        await until(lambda: {1, 2} <= set(receiver.seen))
        await until(lambda: len(receiver.events) >= 5)
    back_on_mqtt5 = [Downgraded(is_active=False), Connected(has_resumed=True)]
    assert receiver.events[1:5] == [Downgraded(is_active=True), Connected(True), *back_on_mqtt5]


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGKILL, "ended"), (signal.SIGSTOP, "does not answer")]
)
async def test_a_dead_or_frozen_child_is_reported_and_replaced(
    mosquitto, monkeypatch, number, cause
):
    children = []

    async def spawn(*arguments, real=asyncio.create_subprocess_exec, **options):
        children.append(await real(*arguments, **options))
        return children[-1]

    monkeypatch.setattr(asyncio, "create_subprocess_exec", spawn)
    monkeypatch.setattr(consumer, "_EXIT_SECONDS", 0.1)
    broker = BrokerAddress("127.0.0.1", mosquitto.port)
    async with Receiver(broker).running() as receiver:
        with monkeypatch.context() as impatient:
            impatient.setattr(consumer, "_SILENT_SECONDS", 1)
            await publish(broker, [1])  # so that the next wait for the child is a short one
            await until(lambda: receiver.seen)
            os.kill(children[0].pid, number)
            await until(lambda: receiver.problems[-1])
        assert receiver.problems[1].endswith(f"the receiving process {cause}")
        await publish(broker, [2])
        await until(lambda: 2 in receiver.seen)
    await until(lambda: all(child.returncode is not None for child in children))


async def test_it_waits_for_a_broker_and_comes_back_after_its_restart(tmp_path):
    server = Mosquitto(tmp_path)
    broker = BrokerAddress("127.0.0.1", server.port)
    async with Receiver(broker).running(wait=False) as receiver:
        for number in (1, 2):
            await until(lambda: receiver.problems and receiver.problems[-1])
            assert f"no connection to 127.0.0.1:{server.port}" in receiver.problems[-1]
            with server:
                await until(lambda: receiver.problems[-1] is None)
                await publish(broker, [number], qos=number - 1)
                await until(lambda number=number: number in receiver.seen)


async def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1(tmp_path):
    address = BrokerAddress("127.0.0.1", free_port(), "user", 'pa"ss\\ $wörd')
    async with EmbeddedBroker(tmp_path, address), Receiver(address).running() as receiver:
        assert receiver.problems == [None]
        with pytest.raises(aiomqtt.MqttError, match=r"(?i)not authori"):
            await publish(BrokerAddress(address.host, address.port), [1])


async def test_a_broker_that_just_closes_on_mqtt_5_is_spoken_to_in_3_1_1(mosquitto):
    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(2**16):
                writer.write(data)

    async def as_an_old_broker(reader, writer):
        head = await reader.readuntil(b"MQTT") + await reader.readexactly(1)
        versions.append(head[-1])
        if head[-1] == 5:
            writer.close()
            return
        answers, onward = await asyncio.open_connection("127.0.0.1", mosquitto.port)
        onward.write(head)
        await asyncio.gather(copy(reader, onward), copy(answers, writer))

    versions = []
    async with await asyncio.start_server(as_an_old_broker, "127.0.0.1", port := free_port()):
        broker = BrokerAddress("127.0.0.1", port)
        async with Receiver(broker).running() as receiver:
            await publish(BrokerAddress("127.0.0.1", mosquitto.port), [1])
            await until(lambda: receiver.seen == [1])
        assert (receiver.problems, versions) == ([None], [5, 4])
        async with connect(replace(broker, version="3.1.1"), "old", 20):
            pass
        with pytest.raises(MqttError, match="lost"):
            await connect(replace(broker, version="5"), "new", 20).__aenter__()
        assert versions[2:] == [4, 5]


@pytest.mark.parametrize("url", ["localhost:1883", "http://host", "mqtt://", "mqtt://host:port"])
def test_a_bad_url_is_refused(url):
    with pytest.raises(InputError, match="mqtt://HOST:PORT"):
        BrokerAddress.from_url(url)


def test_a_password_in_the_url_is_used_and_never_shown():
    address = BrokerAddress.from_url("mqtt://nurse:s%40cret@broker")
    assert (address.username, address.password, address.port) == ("nurse", "s@cret", 1883)
    assert "cret" not in f"{address} {address!r}"
