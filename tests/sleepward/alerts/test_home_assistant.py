"""Home Assistant's entities come and go with the residents, and reach only their site's reader."""

import asyncio
import json
import ssl
from datetime import UTC, datetime

import aiomqtt
import jinja2
import pytest

from sleepward.alerts.home_assistant import config_topics
from sleepward.maintenance import erase
from sleepward.residents import enrolment
from sleepward.settings import load_settings
from storage.tables.home_assistant import discovered_sites
from stream_scoring.errors import InputError
from tests.support.brokers import Broker, heard_until
from tests.support.deployment import ShippedMosquitto, add_account, environment, initialise

ANN = [f"homeassistant/{kind}/sleepward-oak/ann/config" for kind in ("sensor", "binary_sensor")]
ANY_CONFIG = "homeassistant/+/+/+/config"


@pytest.fixture
def home(new_ward):
    ward = new_ward(home_assistant_sites=["oak"])
    ward.enrol("ann", "w1", since=ward.now - 600, display_name="Ann Oakley", room="Rose room")
    ward.live("w1", 0)
    ward.live("w2", site="elm")
    ward.wait(1)
    return ward


def discovery(ward):
    return [entry for entry in ward.outbox("mqtt") if entry[0].startswith("homeassistant/")]


def retained(ward):
    """What a broker would hold by now."""
    last = {topic: body for topic, body, retain in ward.outbox("mqtt") if retain}
    return {topic: json.loads(body) for topic, body in last.items() if body}


def entities(ward):
    return [topic for topic in retained(ward) if topic.startswith("homeassistant/")]


def test_it_is_off_by_default(ward):
    ward.live("w1")
    ward.wait(1)
    assert ward.outbox("mqtt")
    assert discovery(ward) == []


def test_only_the_chosen_site_is_announced_without_names_and_hourly(home):
    assert entities(home) == ANN
    assert not any(b"Oakley" in body or b"Rose" in body for _, body, _ in discovery(home))
    home.wait(58)
    assert len(discovery(home)) == 2
    home.wait(3)
    assert len(discovery(home)) == 4


@pytest.mark.parametrize(("minutes", "shown"), [(1, ["sleep", "True"]), (31, ["missing", "None"])])
def test_the_templates_read_the_real_state_and_distrust_an_old_one(home, minutes, shown):
    held = retained(home)
    functions = {
        "now": lambda: datetime.fromtimestamp(home.now + minutes * 60, UTC).isoformat(),
        "as_timestamp": lambda text: datetime.fromisoformat(text).timestamp(),
    }
    assert shown == [
        jinja2.Template(config["value_template"]).render(
            value_json=held[config["state_topic"]], **functions
        )
        for config in map(held.get, ANN)
    ]


def test_entities_go_at_discharge_and_return_with_the_resident(home):
    home.do(enrolment.discharge, "ann")
    home.wait(1)
    assert entities(home) == []
    home.enrol("ann")
    for minutes in (1, 5):
        home.wait(minutes)
        assert entities(home) == ANN


def test_erasure_removes_them_in_its_own_transaction(home):
    home.do(erase.begin, "ann")
    assert entities(home) == []
    home.wait(61)
    assert entities(home) == []


def test_switching_off_removes_them_and_again_for_a_client_that_was_reconnecting(home):
    home.restart(home_assistant_sites=[], mqtt_publish=False)
    removal = [[topic, b"", True] for topic in ANN]
    for minutes, times, may_hear in ((1, 1, True), (4, 2, False), (61, 2, False)):
        home.wait(minutes)
        assert discovery(home)[2:] == removal * times
        assert home.journal.query(discovered_sites) == ({"oak"} if may_hear else set())


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ({"home_assistant_sites": ["oak"], "mqtt_publish": False}, "needs mqtt_publish"),
        ({"home_assistant_sites": ["oak.>"]}, "should match"),
    ],
)
def test_settings_that_cannot_work_are_refused(flags, reason):
    with pytest.raises(InputError, match=reason):
        load_settings(**flags)


async def heard_by(reader, service):
    """Of the messages for three sites, first retained and then live."""

    async def announce(resident):
        for site in ("elm", "oak", "oak-2"):
            await service.publish(config_topics(site, resident)["sensor"], "{}", 1, retain=True)

    async with service, reader:
        await announce("early")
        await reader.subscribe([(ANY_CONFIG, 0), ("sleepward/oak/ann/state", 0)])
        await announce("late")
        await asyncio.sleep(0.2)
        await service.publish("sleepward/oak/ann/state", "{}", 1)
        heard = await heard_until(reader, "sleepward/oak/ann/state")
    return sorted(message.topic.value.split("/", 2)[2] for message in heard)


OAKS = ["sleepward-oak/early/config", "sleepward-oak/late/config"]


@pytest.mark.parametrize(("sites", "heard"), [(["elm", "oak", "oak-2"], OAKS), (["elm"], [])])
async def test_a_reader_of_the_locked_embedded_broker_hears_its_own_site(tmp_path, sites, heard):
    broker = Broker(tmp_path, home_assistant_sites=sites)
    login = broker.add("reader", "oak", "hass")
    will = aiomqtt.Will("homeassistant/status", "offline")  # as Home Assistant sets one
    async with broker:
        assert await heard_by(broker.client(login, will=will), broker.own()) == heard


async def test_a_reader_of_the_shipped_mosquitto_hears_its_own_site(tmp_path):
    initialise(tmp_path)
    login = add_account(tmp_path, "reader", "oak", "hass")
    password = environment(tmp_path, "sleepward")["SLEEPWARD_MQTT_PASSWORD"]
    with ShippedMosquitto(tmp_path) as broker:
        service = aiomqtt.Client("127.0.0.1", broker.port, username="sleepward", password=password)
        reader = aiomqtt.Client(
            "127.0.0.1",
            broker.tls_port,
            username=login["MQTT_USERNAME"],
            password=login["MQTT_PASSWORD"],
            tls_context=ssl.create_default_context(cafile=broker.ca_file),
            will=aiomqtt.Will("homeassistant/status", "offline"),
        )
        assert await heard_by(reader, service) == OAKS
