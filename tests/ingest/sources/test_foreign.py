"""Advertisements from a real broker, as several gateways pass them on."""

import asyncio
import json
import time
from contextlib import aclosing

import aiomqtt
import pytest

from ingest.messages.delivery import Delivery, Received
from ingest.mqtt.address import BrokerAddress
from ingest.sources import decoders, foreign
from ingest.sources.format import Format
from stream_scoring.errors import InputError
from tests.support.brokers import until
from tests.support.foreign import theengs

OURS = bytes.fromhex("02010604ff9005")
PHONE = bytes.fromhex("02010604ff4c0010")


async def test_repeats_strangers_and_retained_messages_reach_nobody(mosquitto, monkeypatch):
    times, health = [], []

    def decode(advertisement):
        times.append(advertisement.heard_at)
        if (data := advertisement.manufacturer_data.get(0x0590)) == b"\xff":
            raise InputError("forged")
        return [{"counts": list(data)}] if data else []

    monkeypatch.setitem(decoders.DECODERS, "test", lambda key: decode)
    monkeypatch.setattr(foreign, "REPEAT_SECONDS", 10**12)
    form = Format(preset="theengs", site="oak", decoder="test")
    source = foreign.ForeignSource("ble", form, health.append)
    passed, refused = [], []

    async def read():
        async with aclosing(
            source.consume(BrokerAddress("127.0.0.1", mosquitto.port), "c")
        ) as each:
            async for batch in each:
                passed.extend(json.loads(one.payload)["counts"][0] for one in batch.deliveries)
                refused.extend(str(one.error)[:13] for one in batch.refused)
                await batch.acknowledge(batch.refused)

    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:

        async def send(topic, body, **options):
            await client.publish(topic, json.dumps(body), **options)

        await send(*theengs(OURS + b"\x09"), qos=1, retain=True)  # of unknown age
        reading = asyncio.create_task(read())
        await until(lambda: health[-1:] == [None])
        began = time.time()
        for n in range(300):
            await send(*theengs(PHONE, mac=f"00:00:00:00:{n:04x}"))
            await client.publish(f"home/g/BTtoMQTT/{n}", "offline")
            await send(*theengs(OURS + bytes([(1, 2, 255)[n % 3]]), gateway=f"g{n % 5}"))
        await send(*theengs(OURS + b"\x03"), retain=True)
        await until(lambda: 3 in passed)
    reading.cancel()
    await asyncio.wait([reading])
    assert (passed, refused) == ([1, 2, 3], ["ble: not JSON", "ble: forged"])
    assert began - 1 < min(times) <= max(times) < time.time() + 1


@pytest.mark.parametrize(
    ("topic", "unmatched"),
    [("a/b", {"Port": 2}), ("a/b", []), ("earlier/b", {"port": 2})],
)
async def test_a_source_whose_messages_all_match_nothing_says_so(topic, unmatched):
    paths = {"device": "id", "time": "t", "count": "n", "only": "port == `2`"}
    health, good = [], {"port": 2, "id": "w", "t": 1772403300, "n": 1}
    source = foreign.ForeignSource("lora", Format(site="oak", topic="a/+", **paths), health.append)

    async def acknowledge(_rejected):
        pass

    async def messages():
        for minute in (0, 14, 15, 16, 17, 31):
            where, body = ("a/b", good) if minute == 16 else (topic, unmatched)
            yield Received([Delivery(where, json.dumps(body).encode(), minute * 60)], acknowledge)

    async for batch in source.translated(messages()):
        await batch.acknowledge([])
    assert [bool(each) for each in health] == [False, False, True, False, False, False]
    assert "no epochs for 15 min" in health[2]


@pytest.mark.parametrize(
    ("minutes", "is_sparse"),
    [
        ([0, 5, 10, 15, 20], True),
        ([0, 0, 0, 0, 0, 5], False),  # repeats
        ([0, 1, 3, 5, 6, 8, 10, 11], False),  # a watch that loses messages
        ([0, 2, 4, 1, 6, 8], False),
        ([0, 5, 10, 15, 20, 21], False),  # it has been set right
    ],
)
async def test_a_counter_that_reports_less_often_than_its_epoch_says_so(minutes, is_sparse):
    form = Format(site="oak", topic="a", device="id", time="t", count="n", cumulative=True)
    health = []

    async def messages():
        for place, minute in enumerate(minutes):
            for device, at in (("steady", place), ("w", minute)):
                body = json.dumps({"id": device, "t": 1772403300 + 60 * at, "n": at}).encode()
                yield Received([Delivery("a", body, time.monotonic())], lambda _: asyncio.sleep(0))

    async for batch in foreign.ForeignSource("c", form, health.append).translated(messages()):
        await batch.acknowledge([])
    assert not any(health[:-3])
    assert ("1 of its devices send totals less often" in (health[-1] or "")) == is_sparse
