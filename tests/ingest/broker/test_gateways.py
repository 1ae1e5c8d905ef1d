"""Gateways with their makers' topics, on the locked embedded broker."""

import asyncio

import aiomqtt

from tests.support.brokers import END, Broker, gets_in, heard_until

BLE = {"preset": "theengs", "decoder": "any"}
SOURCES = {
    "ble": BLE | {"site": "oak"},
    "elm": BLE | {"site": "elm", "topic": "elm/+/BTtoMQTT/#"},
    "far": BLE | {"site": "oak", "topic": "far/+", "broker": "mqtt://127.0.0.1:9"},
}
OAK = ["home/g/BTtoMQTT/AA", "home/g/LWT"]
ELM = ["elm/g/BTtoMQTT/a/b", "elm/g/BTtoMQTT", "elm/g/LWT"]
SHARED = {"username": "sleepward", "password": "shared"}


async def test_a_gateway_has_its_sites_topics_and_its_will(tmp_path):
    broker = Broker(tmp_path, sources=SOURCES, mqtt_password="shared")
    gateway, device = broker.add("gateway", "oak", "g", "Hall"), broker.add("device", "oak", "w")
    will = aiomqtt.Will("home/g/LWT", "offline", qos=1, retain=True)
    async with broker, broker.own() as witness:
        await witness.subscribe([(f"{root}/#", 0) for root in ("home", "elm", "far", "sleepward")])
        for login, allowed in ((gateway, OAK), (device, []), (SHARED, OAK + ELM)):
            async with broker.client(login, will=will) as client:
                await client.subscribe("home/+/BTtoMQTT/undecoded")  # refused, as Theengs' is
                for topic in (*OAK, *ELM, "far/a", "home/g/commands/MQTTtoBT/config"):
                    await client.publish(topic, "x", qos=1, retain=True)
            await witness.publish(END)
            assert [each.topic.value for each in await heard_until(witness, END)] == allowed

        first = await broker.client(gateway, will=will).__aenter__()
        first._client.socket().shutdown(2)  # as when its power is cut
        assert (await anext(witness.messages)).payload == b"offline"
        assert not await gets_in(broker.client(SHARED, identifier="sleepward-source-ble"))


async def test_a_sources_retained_readings_are_gone_after_a_restart(tmp_path):
    readings, others = [OAK[0], *ELM[:2]], ["far/a", "home/g/LWT"]

    async def retained(broker):
        async with broker.own() as witness:
            await witness.subscribe([(f"{root}/#", 0) for root in ("home", "elm", "far")])
            await witness.subscribe(END)
            await witness.publish(END)
            return {each.topic.value for each in await heard_until(witness, END)}

    async with Broker(tmp_path, sources=SOURCES) as broker, broker.own() as gateway:
        for topic in readings + others:
            await gateway.publish(topic, "x", qos=1, retain=True)
        while await retained(broker) != {*readings, *others}:  # noqa: ASYNC110
            await asyncio.sleep(0.1)  # each is stored a moment after its PUBACK
    async with Broker(tmp_path, sources=SOURCES) as broker:
        assert await retained(broker) == set(others)
