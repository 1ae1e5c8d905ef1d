"""Foreign messages and HTTP, through real brokers and the real service."""

import asyncio
import json
import random
import time
from itertools import accumulate
from types import SimpleNamespace

import aiomqtt
import pytest

from ingest.files.reader import read_recording
from ingest.messages.epochs import message_body
from tests.ingest.sources.bangle_packets import advertisement
from tests.support import foreign
from tests.support.servers import Mosquitto, Service, rows_of, sleepward, wait_for
from tests.support.streams import epochs_of

MINUTES, LOOKAHEAD = 900, 130
KEY = "a key for the watches"
BANGLE = f'site = "oak", decoder = "bangle", key = "{KEY}"'
CONFIG = """
settle_seconds = 0
[sources]
lora = {{preset = "chirpstack", site = "oak"}}
tts = {{preset = "things-stack", site = "oak", broker = "{other}"}}
board = {{preset = "thingsboard", site = "oak"}}
senml = {{preset = "senml", site = "oak"}}
theengs = {{preset = "theengs", {bangle}}}
omg = {{preset = "openmqttgateway", topic = "omg/+/BTtoMQTT/+", {bangle}}}
ruuvi = {{preset = "ruuvi", {bangle}}}
[sources.counter]
site = "oak"
topic = "/acme.v2/+"
device = "_topic[-1]"
time = "at"
count = "total"
cumulative = true
wraps_at = 65536
max_count = 20000
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    with Mosquitto(folder / "other") as other:
        service = Service(folder / "service", config=CONFIG.format(other=other.url, bangle=BANGLE))
        made = service.run("credentials", "add", "gateway", "oak", "hall", "--json").stdout
        login = {name: json.loads(made)[0][name] for name in ("username", "password")}
        with service:
            yield SimpleNamespace(service=service, other=other, login=login)


def problems(service):
    return service.http.get("/healthz").json()["problems"]


def publish(port, messages, qos=1, retain=False, **options):
    async def send():
        async with aiomqtt.Client("127.0.0.1", port, timeout=60, **options) as client:
            for topic, payload in messages:
                body = payload if isinstance(payload, bytes) else json.dumps(payload)
                await client.publish(topic, body, qos=qos, retain=retain)

    asyncio.run(send())


def finals(rows):
    columns = ("time", "count", "final", "final_probability", "rest_final")
    return [[row[name] for name in columns] for row in rows]


def scored(folder, epochs):
    lines = (f"{epoch.time},{epoch.count:g}\n" for epoch in epochs)
    (path := folder / "recording.csv").write_text("time,count\n" + "".join(lines))
    expected = finals(rows_of(sleepward("score", path, "--timezone", "UTC").stdout))[:-LOOKAHEAD]
    assert {"sleep", "wake"} <= {row[2] for row in expected}
    return expected


def wait_for_finals(service, device, expected):
    def served():
        query = {"start": expected[0][0], "end": expected[-1][0]}
        answer = service.http.get(f"/api/v1/sites/oak/residents/{device}/epochs", params=query)
        rows = finals(rows_of(answer.text)) if answer.is_success else []
        return len(rows) == len(expected) - 1 and all(row[2] and row[4] for row in rows) and rows

    assert wait_for(served, f"the finals of {device}") == expected[:-1], device


def as_gateways_would(parts, rng):
    """The first part first. Then each up to three times, late by up to five places."""
    copies = [(n + rng.uniform(0, 5), part) for n, part in enumerate(parts) for _ in range(3)]
    kept = [copy for n, copy in enumerate(copies) if n % 3 == 0 or rng.random() < 0.5]
    return [parts[0], *(part for _, part in sorted(kept, key=lambda copy: copy[0]))]


@pytest.fixture(scope="module")
def recording(test_data):
    epochs = read_recording(test_data / "rest-actiwatch/C1025-d470.csv.gz").epochs[1440:]
    return epochs_of([epoch.count for epoch in epochs[:MINUTES]], start=epochs[0].time)


def test_each_preset_a_counter_and_http_give_the_files_finals(home, recording, tmp_path):
    service, rng = home.service, random.Random(3)
    parts = [recording[first : first + 15] for first in range(0, MINUTES, 15)]
    sent = as_gateways_would(parts, rng)
    for shape in (foreign.chirpstack, foreign.thingsboard, foreign.senml):
        messages = [shape(part, rng.uniform(0.1, 50)) for part in sent]
        publish(service.mqtt_port, messages, qos=int(shape != foreign.chirpstack), **home.login)
    publish(home.other.port, [foreign.things_stack(part) for part in sent], qos=0)

    times, counts = [epoch.time + 60 for epoch in recording], [epoch.count for epoch in recording]
    totals = dict(zip([times[0] - 60, *times], accumulate(counts, initial=60_000), strict=True))
    assert max(totals.values()) > 2 * 65_536
    readings = [
        [{"at": at, "total": totals[at] % 65_536} for at in range(p[0].time, p[-1].time + 61, 60)]
        for p in sent
    ]
    publish(
        service.mqtt_port, [(f"/acme.v2/{foreign.MAC}", each) for each in readings], **home.login
    )
    for part in sent:
        url, auth = "/api/v1/sites/oak/devices/phone/epochs", tuple(home.login.values())
        assert service.http.post(url, json=message_body(part), auth=auth).status_code == 204

    expected = scored(tmp_path, recording)
    for device in ("70b3d57ed0000001", "band-13", "Band_14", "band-15", "c41122334455", "phone"):
        wait_for_finals(service, device, expected)
    assert service.metric("epochs_clashing_total") == service.metric("messages_rejected_total") == 0


def test_each_bluetooth_preset_gives_the_files_finals(home, recording, tmp_path):
    """A watch advertises its last 32 pages of 11 minutes, among phones that nobody asked for."""
    service, rng, size = home.service, random.Random(4), 32 * 11
    counts = [round(epoch.count**0.5) ** 2 for epoch in recording[-size:]]  # as the watch rounds
    residents = len(service.http.get("/api/v1/residents").json())
    start = (int(time.time()) // 60 - size) * 60
    macs, messages = [f"C4:00:00:00:00:0{n}" for n in range(3)], []
    for page in as_gateways_would(range(31, -1, -1), rng):
        first, gateway = (31 - page) * 11, f"g{rng.randrange(3)}"
        minutes = start + first * 60, counts[first : first + 11]
        heard = [(advertisement(KEY, mac, *minutes, page=page), mac) for mac in macs]
        phone = bytes.fromhex("02011a0aff4c00") + rng.randbytes(7), rng.randbytes(6).hex(":")
        for shape, own in zip((foreign.theengs, foreign.omg, foreign.ruuvi), heard, strict=True):
            messages += [shape(data, gateway, mac) for data, mac in (own, phone)]
    will = aiomqtt.Will("home/g0/LWT", "offline", retain=True)
    publish(service.mqtt_port, messages, qos=0, will=will, **home.login)

    expected = scored(tmp_path, epochs_of(counts, start=start))
    for mac in macs:
        wait_for_finals(service, mac.replace(":", "").lower(), expected)
    assert len(service.http.get("/api/v1/residents").json()) == residents + 3
    assert service.metric("epochs_clashing_total") == service.metric("messages_rejected_total") == 0


def test_a_source_whose_messages_are_all_refused_says_so_and_they_are_erasable(home):
    service, minute = home.service, epochs_of([5])
    topic, good = foreign.chirpstack(minute)
    good["deviceInfo"]["devEui"] = "AA:00:00:00:00:00:00:01"
    bad = [good | {"object": None}, good | {"object": {"activity": -1}}, *[b"AA:00:00 {"] * 3]
    publish(service.mqtt_port, [(topic, payload) for payload in bad], **home.login)
    assert "were refused" in wait_for(lambda: problems(service).get("source:lora"))
    publish(service.mqtt_port, [(topic, good)], **home.login)
    wait_for(lambda: not problems(service))

    letters = json.loads(service.run("dead-letters", "--json").stdout)
    assert {(letter["source"], letter["reason"][:14]) for letter in letters} == {
        ("sleepward/oak/aa00000000000001/epochs", "lora: count: t"),
        ("sleepward/oak/aa00000000000001/epochs", "counts[0]: Inp"),
        (f"unattributed/oak/{topic}", "lora: not JSON"),
    }
    service.run("erase", "--subject", "aa00000000000001", "--yes")
    assert json.loads(service.run("dead-letters", "--json").stdout) == []


def test_a_source_on_its_own_broker_has_its_own_health(home):
    home.other.stop()
    found = wait_for(lambda: problems(home.service))
    assert list(found) == ["source:tts"]
    assert f"no connection to 127.0.0.1:{home.other.port}" in found["source:tts"]
    assert home.service.http.get("/healthz").json()["status"] == "degraded"
    home.other.start()
    wait_for(lambda: not problems(home.service))
