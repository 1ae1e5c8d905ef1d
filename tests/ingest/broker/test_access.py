"""Each guard of the embedded broker, tried as the client that it should stop."""

import asyncio
import json
import re

import aiomqtt
import pytest
import pytest_asyncio

from ingest.broker.auth_callout import MqttLogin
from sleepward.broker.authenticator import JournalAuthenticator
from sleepward.settings import Settings
from storage.journal import Journal
from storage.tables import credentials
from stream_scoring.errors import InputError
from tests.support.brokers import (
    END,
    Broker,
    bare_client,
    gets_in,
    heard_until,
    publish_packet,
    until,
)

pytestmark = pytest.mark.asyncio(loop_scope="module")

SHARED = {"username": "sleepward", "password": 'pa"ss\\ $wörd'}
MINE, NEIGHBOURS = "sleepward/north/w1/epochs", "sleepward/north/w2/epochs"
TOPICS = [
    *(MINE, "sleepward/north/w1/raw", NEIGHBOURS, "sleepward/south/w1/epochs"),
    *("sleepward/north/w1/state", "sleepward/north/w1/alerts", "sleepward/north/alerts"),
    *("sleepward/south/w1/state", "sleepward/south/alerts", "sleepward/north/w1/epochs/more"),
]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def broker(tmp_path_factory):
    async with Broker(tmp_path_factory.mktemp("data"), mqtt_password=SHARED["password"]) as broker:
        broker.device = broker.add("device", "north", "w1")
        broker.neighbour = broker.add("device", "north", "w2", "AA:BB:CC")
        broker.gateway = broker.add("gateway", "north", "hall")
        broker.reader = broker.add("reader", "north", "call")
        broker.shared = SHARED
        yield broker


async def is_dropped(client):
    with pytest.raises(aiomqtt.MqttError):
        await heard_until(client, END)
    return True


@pytest.mark.parametrize(
    ("who", "allowed"),
    [("device", TOPICS[:2]), ("gateway", TOPICS[:3]), ("reader", []), ("shared", TOPICS)],
)
async def test_a_login_publishes_only_to_its_own_topics(broker, who, allowed):
    async with broker.own() as witness, broker.client(getattr(broker, who)) as client:
        await witness.subscribe("#", qos=1)
        for qos in (0, 1, 2):
            for topic in [*TOPICS, "elsewhere"]:
                await client.publish(topic, str(qos), qos=qos)
        await witness.publish(END, qos=1)
        heard = {(m.topic.value, int(m.payload)) for m in await heard_until(witness, END)}
    assert heard == {(topic, qos) for topic in allowed for qos in (0, 1, 2)}


@pytest.mark.parametrize(
    ("who", "allowed"), [("device", []), ("gateway", []), ("reader", TOPICS[4:7])]
)
async def test_only_a_reader_subscribes_and_only_to_its_sites_states_and_alerts(
    broker, who, allowed
):
    usual = [f"sleepward/north/{rest}" for rest in ("+/state", "+/alerts", "alerts")]
    wider = ["#", "sleepward/north/#", "sleepward/+/+/state", "sleepward/north/+/+", MINE]
    inner = ["$SYS/#", "$JS/#", "$INBOX/#", "$MQTT/msgs/#", "$MQTT/sub/+"]
    async with broker.client(getattr(broker, who)) as client, broker.own() as service:
        for topic in [*wider, *inner]:
            assert (await client.subscribe(topic, qos=0))[0].is_failure, topic
        granted = [(await client.subscribe(topic, qos=1))[0] == 1 for topic in usual]
        assert granted == [bool(allowed)] * 3
        for topic in reversed(TOPICS):
            await service.publish(topic, qos=1)
        await until(lambda: len(client.messages) >= len(allowed))
        assert {(await anext(client.messages)).topic.value for _ in allowed} == set(allowed)


async def test_nobody_gets_in_without_the_right_password(broker):
    own = {"username": broker.address.username, "password": SHARED["password"]}
    for login in (
        {},
        broker.device | {"password": broker.neighbour["password"]},
        broker.device | {"password": None},
        broker.device | {"password": SHARED["password"]},
        broker.device | {"password": "x" * 60_000},
        SHARED | {"password": "wrong"},
        SHARED | {"username": "someone"},
        own,
        own | {"username": "service/gate"},
    ):
        assert not await gets_in(broker.client(login))


async def test_a_client_id_serves_only_its_owner_and_the_queue_stays(broker):
    await broker.queued()
    async with broker.client(broker.neighbour) as neighbour:
        await neighbour.publish(NEIGHBOURS, "waiting", qos=1)
        for login in (broker.device, broker.gateway, SHARED):
            for taken in (
                "sleepward",
                "sleepward-out",
                "AA:BB:CC",
                "reader/north/call",
                "reader/north/call/2",
            ):
                assert not await gets_in(broker.client(login, identifier=taken, clean_session=True))
        await neighbour.publish(NEIGHBOURS, "still connected", qos=1)
    assert await broker.queued() == [b"waiting", b"still connected"]

    assert await gets_in(broker.client(broker.device, identifier=""))
    assert await gets_in(broker.client(broker.gateway, identifier="gateway/north/hall/2"))
    assert await gets_in(broker.client(SHARED, identifier="anything"))
    assert not await gets_in(broker.client(broker.gateway, identifier="gateway/north/hall2"))
    assert not await gets_in(broker.client(broker.device, identifier="device/north/w1/2"))


@pytest.mark.parametrize("who", ["device", "shared"])
async def test_jetstream_is_out_of_reach(broker, who):
    await broker.queued()
    async with broker.client(getattr(broker, who)) as client:
        await client.publish(MINE, "waiting", qos=1)
        for topic in ("$JS/API/STREAM/PURGE/$MQTT_msgs", f"$MQTT/msgs/{NEIGHBOURS}"):
            await client.publish(topic, "{}", qos=1)
    assert await broker.queued() == [b"waiting"]


@pytest.mark.parametrize("topic", ["sleepward/north/w9/state", "sleepward/north/w9/epochs"])
async def test_no_will_and_nothing_retained_on_anothers_topic(broker, topic):
    async with broker.own() as witness:
        await witness.subscribe("sleepward/#", qos=1)
        for will in (aiomqtt.Will(topic, "forged", qos=1, retain=True), aiomqtt.Will(MINE, qos=1)):
            async with bare_client(broker.address, broker.device, will) as (reader, writer):
                writer.write(publish_packet(topic, b"forged", retain=True))
                writer.write_eof()
                await reader.read()  # until the broker has dropped it
        # The second will is allowed, which shows that wills are sent at all.
        assert await heard_until(witness, MINE) == []
    async with broker.own() as latecomer:
        await latecomer.subscribe("sleepward/#", qos=1)
        await latecomer.publish(END, qos=1)
        assert await heard_until(latecomer, END) == []


async def test_the_nats_port_takes_no_devices_login_and_is_on_loopback(broker):
    log = (broker.folder / "nats-server.log").read_text()
    port = int(re.search(r"client connections on 127\.0\.0\.1:(\d+)", log)[1])

    async def answer_to(username, password, **_):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        hello = json.dumps({"user": username, "pass": password, "verbose": True})
        writer.write(f"CONNECT {hello}\r\n".encode())
        await reader.readline()
        answer = await reader.readline()
        writer.close()
        return answer

    for login in (broker.device, SHARED, {"username": "", "password": ""}):
        assert b"Authorization Violation" in await answer_to(**login)
    assert b"+OK" in await answer_to(broker.address.username, broker.address.password)


async def test_a_revoked_login_is_disconnected_and_others_are_not(broker):
    lost = broker.add("gateway", "south", "lost")
    async with (
        broker.client(broker.device) as bystander,
        broker.client(lost) as first,
        broker.client(lost, identifier="") as second,
    ):
        broker.revoke(lost)
        assert await is_dropped(first)
        assert await is_dropped(second)
        assert not await gets_in(broker.client(lost))
        await bystander.publish(MINE, qos=1)
    broker.add("gateway", "south", "lost")
    assert not await gets_in(broker.client(lost)), "the old password stays dead"


async def test_the_first_credential_locks_it_for_good(tmp_path):
    async with Broker(tmp_path) as broker:
        await broker.queued()
        async with broker.client() as stranger:
            await stranger.publish(MINE, "before", qos=1)
            pid, logins = broker.pid, broker.add_all("device", "north", map(str, range(101)))
            assert await is_dropped(stranger)
        await broker.restarted_since(pid)
        assert not await gets_in(broker.client())
        assert await broker.queued() == [b"before"]
        async with broker.client(logins[0]) as device:
            broker.revoke(*logins)  # so many that it restarts
            assert await is_dropped(device)
    async with Broker(tmp_path) as broker:
        assert not await gets_in(broker.client())
        assert not await gets_in(broker.client(logins[0]))


async def test_off_loopback_it_starts_only_with_credentials(tmp_path):
    broker = Broker(tmp_path, mqtt_listen="0.0.0.0:0")
    with pytest.raises(InputError, match="credentials add"):
        await broker.__aenter__()
    device = broker.add("device", "north", "w1")
    async with broker:
        assert await gets_in(broker.client(device))
        assert not await gets_in(broker.client())


async def test_a_device_cannot_take_every_connection_with_empty_client_ids(tmp_path):
    with Journal(tmp_path, create=True) as journal:
        with journal.write() as db:
            name = "device/oak/w1"
            password = credentials.add(
                db, credentials.Credential(name, name, "device", "oak", "w1", 0)
            )
        # The server gives 22 random characters to a client that sends no id.
        logins = [MqttLogin(name, password, f"{number:022}") for number in range(241)]
        *first, refused, named = JournalAuthenticator(journal, Settings()).authenticate(
            [*logins, MqttLogin(name, password, name)]
        )
    assert not any(isinstance(decision, str) for decision in (*first, named))
    assert "over 240 logins" in refused
