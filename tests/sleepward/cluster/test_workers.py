"""Two homes move into a cluster of two workers, and are used through either of them."""

import asyncio
import json
import time
import zlib
from collections import defaultdict
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from types import SimpleNamespace

import aiomqtt
import httpx
import msgpack
import pytest
from nats.js.errors import NotFoundError

from ingest.messages.epochs import message_body
from ingest.mqtt.address import BrokerAddress
from sleepward.access import accounts
from sleepward.access.passwords import hash_password
from sleepward.cluster.commands import checkout, moving
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import connect
from sleepward.runtime.status import Status
from sleepward.web.app import create_app
from storage.journal import Journal
from storage.tables import credentials, exclusions
from storage.tables.accounts import User
from storage.tables.care_events import CareEvent, save_event
from storage.tables.subjects import get_subject
from stream_scoring.daily.spans import Span
from stream_scoring.errors import InputError
from tests.support import foreign
from tests.support.cluster import HOSTS, Cluster, eventually
from tests.support.receivers import HttpReceiver
from tests.support.servers import Influx, rows_of, wait_for
from tests.support.streams import simulated_epochs
from tests.support.wards import Ward

pytestmark = pytest.mark.timeout(600)

CONFIG = """
scorer = "cole-kripke"
rest_scorer = "cole-kripke"
settle_seconds = 0
digest_time = "off"
mqtt_password = "shared"
influx = "{influx}"
notify = [{{name = "hook", webhook = "{hook}", secret = "s"}}]
heartbeat_url = "{hook}/alive"
sources.board = {{preset = "thingsboard", site = "oak", qos = 0}}
"""
SHARED_LOGIN, PASSWORD = ("sleepward", "shared"), "a long night on the ward"
# yew and lime share partition 0, so the keys of their subjects collide. oak is in 2, and elm in 3.
HOMES = {"north": ("yew", "oak"), "south": ("lime", "elm")}
SITES = sorted(site for sites in HOMES.values() for site in sites)
NAME = "Ada Quillfeather"
ONCE_AWAY = 1_700_000_000
MINUTES, HOLE, MOVED_AT = 600, 250, 300


@contextmanager
def home_at(folder, **settings):
    with Journal(folder, create=True) as journal:
        ward = Ward(journal, notify=[], **settings)
        ward.now = int(time.time())
        yield ward


def stop_at(folder, sites, epochs, listened):
    """A home whose devices have each left a hole. Returns the secrets of its logins."""
    with home_at(folder) as ward:
        ward.uptime = listened
        ward.context.clock.run(listening=True)
        for site in sites:
            ward.send("w1", epochs[site][:HOLE], site=site)
            ward.send("w1", epochs[site][HOLE + 1 : MOVED_AT], site=site)
        with ward.context.write() as tx:
            key = get_subject(tx.db, sites[0], "w1").key
            exclusions.replace_away_spans(tx.db, key, [Span(ONCE_AWAY, ONCE_AWAY + 60)])
            for site in sites:
                fall = CareEvent("e1", ONCE_AWAY, True, "fall", site)
                save_event(tx.db, get_subject(tx.db, site, "w1").key, fall)
            name = f"device/{sites[0]}/w1"
            device = credentials.Credential(name, name, "device", sites[0], "w1", tx.time)
            user = User("matron", "carer", None, hash_password(PASSWORD), tx.time, False)
            accounts.add_user(tx.db, tx.time, "test", user)
            other = f"gateway/ash/{folder.name}"  # for a site that is not this home's
            stray = credentials.Credential(other, other, "gateway", "ash", folder.name, 0)
            credentials.add(tx.db, stray)
            return SimpleNamespace(
                token=accounts.add_token(tx.db, tx.time, "test", folder.name, "admin", None),
                device=(name, credentials.add(tx.db, device)),
            )


def in_process(cluster, function, *arguments):
    """What a command would do, without the cost of starting two more processes."""

    async def connected():
        async with connect(cluster.settings()) as nodes:
            return await function(nodes, *arguments)

    return asyncio.run(connected())


def move_in(cluster, folder):
    in_process(cluster, moving.move_in, cluster.count, folder, lambda line: None)


def add_token(folder, name="it"):
    with home_at(folder) as ward, ward.context.write() as tx:
        return accounts.add_token(tx.db, tx.time, "test", name, "admin", None)


def enrol_at_oak(folder):
    with home_at(folder) as ward:
        ward.enrol("stray")


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    folder, start = tmp_path_factory.mktemp("provider"), (int(time.time()) // 60 - MINUTES) * 60
    epochs = {site: simulated_epochs(MINUTES, seed=n, start=start) for n, site in enumerate(SITES)}
    with Influx(folder / "influx") as influx, HttpReceiver() as hook:
        config = CONFIG.format(influx=influx.url, hook=hook.url)
        with Cluster(folder / "cluster", config) as cluster:
            workers = cluster.add_worker(), cluster.add_worker()
            # One has listened far longer than the cluster, and one's grace would have ended in it.
            north = stop_at(folder / "north", HOMES["north"], epochs, listened=10**7)
            south = stop_at(folder / "south", HOMES["south"], epochs, listened=-(10**7))
            cluster.wait_until_spread(*workers)
            token = in_process(cluster, checkout.change_accounts, add_token)
            for worker in workers:
                worker.http.headers["Authorization"] = f"Bearer {token}"
            move_in(cluster, folder / "north")
            cluster.wait_until_spread(*workers)
            said = cluster.run("cluster", "move-in", folder / "south").stdout
            cluster.wait_until_spread(*workers)
            # Each hole is filled last, which is in time only if it has kept its grace.
            for part in (slice(MOVED_AT, None), slice(HOLE, HOLE + 1)):
                messages = [
                    (f"sleepward/{site}/w1/epochs", message_body(own[part], 5))
                    for site, own in epochs.items()
                ]
                asyncio.run(cluster.publish(messages, SHARED_LOGIN))
                battery_alerts(workers[0])
            yield SimpleNamespace(**locals())


def get(worker, path, **options):
    """A partition can be between owners at any moment on a busy machine."""

    def answer():
        response = worker.http.get(path if path[0] == "/" else f"/api/v1/{path}", **options)
        return response.status_code != 503 and [response]

    return wait_for(answer, path)[0]


def all_pages(worker, path, **query):
    response = get(worker, path, params=query | {"limit": 3})
    rows = response.json()
    while "next" in response.links:
        response = get(worker, path + response.links["next"]["url"])
        rows += response.json()
    return rows


def battery_alerts(worker):
    def found():
        alerts = [a for a in get(worker, "alerts").json() if a["kind"] == "battery_low"]
        return len(alerts) == len(SITES) and {alert["site"]: alert for alert in alerts}

    return wait_for(found, "an alert at every site")


def test_moved_sites_carry_on_as_if_they_had_never_stopped(provider, tmp_path):
    with home_at(tmp_path) as unbroken:
        for site, own in provider.epochs.items():
            unbroken.send("w1", own, site=site)
        expected = {
            site: [row.final is not None and row.final for row in unbroken.rows(f"{site}/w1")]
            for site in SITES
        }
    states = ["wake", "sleep", "off_wrist", "missing"]
    for site in SITES:
        finals = ["" if final is False else states[final] for final in expected[site]]
        assert {"sleep", "wake"} <= set(finals[HOLE:])

        def is_scored(site=site, finals=finals):
            table = get(provider.workers[0], f"sites/{site}/residents/w1/epochs").text
            return [row["final"] for row in rows_of(table)] == finals

        wait_for(is_scored, f"the finals of {site}")


def whole_board(worker, rows, **options):
    """The board leaves out a partition that is slow to answer, and says so."""

    def board():
        answer = get(worker, "page/ward", **options).json()
        return len(answer["order"]) >= rows and answer

    return wait_for(board, "every partition's rows")


def test_a_move_keeps_each_homes_staff_to_its_own_sites(provider):
    assert "Left out matron" in provider.said
    assert "Left out gateway/ash/south" in provider.said
    assert "Left out device/lime/w1" not in provider.said
    as_south = {"headers": {"Authorization": f"Bearer {provider.south.token}"}}
    for worker in provider.workers:
        assert [row["site"] for row in get(worker, "residents", **as_south).json()] == [
            "elm",
            "lime",
        ]
        assert sorted(whole_board(worker, 2, **as_south)["order"]) == ["elm/w1", "lime/w1"]
        assert get(worker, "sites/yew/residents/w1", **as_south).status_code == 403
        alert = battery_alerts(worker)["yew"]["id"]
        assert worker.http.post(f"/api/v1/alerts/{alert}/resolve", **as_south).is_error
        assert battery_alerts(worker)["yew"]["state"] == "open"
        assert get(worker, "residents", headers={"Authorization": ""}).status_code == 401


def test_a_move_is_refused_before_it_does_harm(provider, tmp_path):
    with pytest.raises(InputError, match="moved into a cluster"):
        move_in(provider.cluster, provider.folder / "north")
    for site, zone, cause in (
        ("oak", "UTC", "has a site oak"),
        ("ash", "Asia/Tokyo", "Asia/Tokyo"),
    ):
        with home_at(tmp_path / site, timezone=zone) as ward:
            ward.context.share_settings()
            ward.live("w9", site=site)
        with pytest.raises(InputError, match=cause):
            move_in(provider.cluster, tmp_path / site)
    assert "w9" not in get(provider.workers[0], "devices").text


def test_every_worker_lists_everyone_in_pages(provider):
    for worker in provider.workers:
        battery_alerts(worker)
        assert [row["site"] for row in all_pages(worker, "residents")] == SITES
        assert [row["site"] for row in all_pages(worker, "devices")] == SITES
        assert [row["site"] for row in all_pages(worker, "residents", site="oak")] == ["oak"]
        for path in ("alerts", "audit"):
            wait_for(lambda w=worker, p=path: all_pages(w, p) == get(w, p).json(), path)
        actions = [entry["action"] for entry in all_pages(worker, "audit")]
        assert (actions.count("site.move_in"), actions.count("token.add")) == (4, 3)
        board = whole_board(worker, len(SITES))
        assert sorted(board["order"]) == [f"{site}/w1" for site in SITES]
        assert board["site_choices"] == SITES


def test_every_route_of_the_single_machine_is_answered(provider, ward):
    app = create_app(ward.context, Status(ward.journal), BrokerAddress("localhost", 1883))
    paths = [path for path, methods in app.openapi()["paths"].items() if "get" in methods]
    assert len(paths) > 10
    for path in (*paths, "/", "/static/main.js", "/api/v1/page/sites/oak/residents/w1"):
        if not path.endswith("/report"):  # as any other route of a site, but slow to draw
            path = path.format(site="oak", resident="w1", device="w1", event="e1")
            assert get(provider.workers[1], path).status_code == 200, path


def test_a_login_on_one_worker_answers_an_alert_on_the_other(provider):
    one, other = provider.workers
    alert = battery_alerts(one)["oak"]["id"]
    with httpx.Client(timeout=60, headers={"Sec-Fetch-Site": "same-origin"}) as browser:
        login = {"name": "matron", "password": PASSWORD}
        browser.post(f"{one.url}/api/v1/session", json=login).raise_for_status()
        wait_for(lambda: browser.post(f"{other.url}/api/v1/alerts/{alert}/acknowledge").is_success)
        note = {"note": "=1+1", "outcome": "false_alarm"}
        browser.post(f"{other.url}/api/v1/alerts/{alert}/notes", json=note).raise_for_status()
        handover = browser.get(f"{one.url}/api/v1/sites/oak/handover").json()
        assert [n["note"] for a in handover["alerts"] for n in a["notes"]] == ["=1+1"]
        figures = browser.get(f"{one.url}/api/v1/sites/oak/alert-figures").json()
        assert figures["all"]["false_alarms"] == 1
        session = dict(browser.cookies)
        browser.delete(f"{other.url}/api/v1/session").raise_for_status()
        browser.cookies = session
        assert browser.get(f"{one.url}/api/v1/residents").status_code == 401
    seen = battery_alerts(one)["oak"]
    assert (seen["state"], seen["answered_by"]) == ("acknowledged", "matron")
    wait_for(lambda: any(f"{alert}-1".encode() in r.body for r in provider.hook.received))


def test_influx_gets_every_site_and_one_service_point_for_all(provider):
    def stored():
        rows = provider.influx.query('SELECT count("state") FROM "provisional" GROUP BY "site"')
        return {row["site"]: row["count"] for row in rows}

    wait_for(lambda: stored() == dict.fromkeys(SITES, MINUTES - MOVED_AT + 1), "the points")
    query = 'SELECT "subjects", "epochs_stored" FROM "service"'
    wait_for(lambda: 4 * MINUTES in [row["epochs_stored"] for row in provider.influx.query(query)])
    totals = [row["epochs_stored"] for row in provider.influx.query(query)]
    assert totals == sorted(totals)


def test_workers_request_the_heartbeat_url(provider):
    wait_for(lambda: any(request.path == "/alive" for request in provider.hook.received))


def test_states_are_retained_on_every_node(provider):
    async def retained(host):
        with suppress(aiomqtt.MqttError, TimeoutError):
            async with provider.cluster.client(host, *SHARED_LOGIN) as client:
                await client.subscribe("sleepward/elm/+/state")
                message = await asyncio.wait_for(anext(client.messages), 2)
                return message.retain and str(message.topic)

    for host in HOSTS:
        topic = wait_for(lambda host=host: asyncio.run(retained(host)), "a retained state")
        assert topic == "sleepward/elm/w1/state"


async def test_a_device_is_confined_to_its_topics_until_it_is_revoked(provider):
    cluster, worker, login = provider.cluster, provider.workers[0], provider.north.device
    for wrong in ((None, None), (login[0], "guess"), ("worker", "guess")):
        with pytest.raises(aiomqtt.MqttError):
            await cluster.client(HOSTS[0], *wrong).__aenter__()
    async with cluster.client(HOSTS[2], *login, timeout=60) as device:
        for topic, battery in (
            ("sleepward/yew/w2/epochs", 1),
            ("sleepward/lime/w1/epochs", 1),
            ("partition/0/lime/w1/epochs", 1),
            ("sleepward/yew/w1/epochs", 7),
        ):
            body = message_body(provider.epochs["yew"][-1:], battery)
            await device.publish(topic, json.dumps(body), qos=1)

        def batteries():
            devices = get(worker, "devices").json()
            return {(d["site"], d["id"]): d["battery_percent"] for d in devices}

        await asyncio.to_thread(wait_for, lambda: batteries()["yew", "w1"] == 7)
        assert batteries() == {(site, "w1"): 7 if site == "yew" else 5 for site in SITES}
        revoke = ("cluster", "run", "credentials", "revoke", "device", "yew", "w1")
        await asyncio.to_thread(cluster.run, *revoke)
        with pytest.raises(aiomqtt.MqttError):
            await anext(device.messages)
    with pytest.raises(aiomqtt.MqttError):
        await cluster.client(HOSTS[1], *login).__aenter__()


async def test_nodes_are_closed_to_a_wrong_password_and_workers_to_a_wrong_node(provider, tmp_path):
    Cluster(tmp_path / "other")
    for change, cause in (
        ({"cluster_password": "guess"}, "cannot connect"),
        ({"cluster_ca_file": tmp_path / "other" / "ca.crt"}, "certificate verify failed"),
    ):
        with pytest.raises(InputError, match=cause):
            await connect(provider.cluster.settings(**change)).__aenter__()


def test_of_two_commands_on_one_account_the_slower_saves_nothing(provider):
    quick = []

    def slower(folder):
        work = partial(add_token, name="twice")
        quick.append(in_process(provider.cluster, checkout.change_accounts, work))
        work(folder)

    with pytest.raises(InputError, match="changed meanwhile"):
        in_process(provider.cluster, checkout.change_accounts, slower)
    login = {"Authorization": f"Bearer {quick[0]}"}
    assert get(provider.workers[1], "session", headers=login).json()["name"] == "token:twice"


def test_commands_change_the_cluster_and_never_a_copy(provider, tmp_path):
    cluster, worker = provider.cluster, provider.workers[0]
    for check_out in (
        (checkout.change_partition, 0, enrol_at_oak, "yew"),
        (checkout.change_partition, 0, add_token, "yew"),
        (checkout.change_accounts, enrol_at_oak),
    ):
        with pytest.raises(InputError, match="nothing was saved"):
            in_process(cluster, *check_out)
    assert "stray" not in get(worker, "residents").text
    enrol = ("residents", "enrol", "w1", "--name", NAME, "--site", "oak")
    cluster.run("cluster", "run", "--site", "oak", *enrol)
    shown = {row["site"]: row["display_name"] for row in get(worker, "residents").json()}
    assert shown == dict.fromkeys(SITES) | {"oak": NAME}
    with pytest.raises(InputError, match="sleepward cluster run"):
        Journal(worker.data, create=True)
    with pytest.raises(InputError, match="cannot open"):
        Journal(worker.data / "shared", create=True)

    cluster.run("cluster", "copy", tmp_path, "--site", "oak")
    with home_at(tmp_path) as copy:
        assert len(copy.rows("oak/w1")) == MINUTES


async def test_a_partition_without_a_worker_is_never_silently_left_out(provider):
    worker, only_elm = provider.workers[0], {"params": {"site": "elm"}}
    whole_board(worker, len(SITES))

    def away():
        rows = get(worker, "page/ward").json()["rows"]
        assert sorted(row["site"] for row in rows) == SITES
        return sorted(row["site"] for row in rows if row["now"]["label"] == "Not available")

    def while_checked_out(_folder):
        wait_for(lambda: away() == ["lime", "yew"], "the rows to say so")
        health = get(worker, "/healthz").json()
        assert health["status"] == "degraded"
        assert "partition 0" in health["problems"]["partitions"]
        for path in ("residents", "alerts", "sites/yew/residents/w1", "page/ward?site=yew"):
            assert worker.http.get(f"/api/v1/{path}").status_code == 503
        assert len(get(worker, "residents", **only_elm).json()) == 1

    await asyncio.to_thread(provider.cluster.wait_until_spread, *provider.workers)
    await asyncio.to_thread(wait_for, lambda: not away())
    async with connect(provider.cluster.settings()) as nodes:
        await checkout.change_partition(nodes, 0, while_checked_out, "yew")
    await asyncio.to_thread(wait_for, lambda: not away(), "the rows to come back")


def test_staff_set_up_and_correct_through_any_worker(provider):
    def change(path, body):
        def answer():
            response = one.http.post(f"/api/v1/sites/lime/{path}", json=body)
            return response.status_code != 503 and [response]

        wait_for(answer, path)[0].raise_for_status()

    (one, other), roster = provider.workers, {"text": "id,unit,device\nw1,East,w1\nr2,West,w2"}
    provider.cluster.wait_until_spread(one, other)
    moved_in = {site: len(get(other, f"sites/{site}/residents/w1/away").json()) for site in SITES}
    assert moved_in == {"yew": 1, "lime": 1, "oak": 0, "elm": 0}
    change("residents/w1/events", {"kind": "other", "note": "=1+1"})
    events = {site: get(other, f"sites/{site}/residents/w1/events").json() for site in SITES}
    notes = {site: [event["note"] for event in own] for site, own in events.items()}
    assert notes == {site: [site] for site in SITES} | {"lime": ["lime", "=1+1"]}
    change("roster?dry_run=true", roster)
    assert len(get(other, "residents?site=lime").json()) == 1
    change("roster", roster)
    since = datetime.fromtimestamp(provider.start + 500 * 60, UTC).isoformat()
    change("devices/w1/swap", {"other_device": "w2", "since": since})
    change("residents/w1/away", None)
    listed = get(other, "residents?site=lime").json()
    assert {
        r["id"]: (r["unit"], r["device"], bool(r["away_since"])) for r in listed if r["enrolled"]
    } == {
        "r2": ("West", None, False),
        "w1": ("East", "w2", True),
    }


def stored_on_nodes(cluster):
    """Every message of every stream, with its subject."""

    async def read(nodes):
        found = []
        for stream in await nodes.jetstream.streams_info():
            sequence = 1
            with suppress(NotFoundError):
                while True:
                    name = stream.config.name
                    message = await nodes.jetstream.get_msg(name, sequence, ">", next=True)
                    found.append((name, message.subject, message.data or b""))
                    sequence = message.seq + 1
        return found

    return eventually(lambda: in_process(cluster, lambda nodes: nodes.call(read(nodes))))


def mentions(cluster, partition, words):
    """Where a word can be read: in a stream, the partition's log or snapshots, or a copy."""
    places = defaultdict(bytes)
    for stream, subject, data in stored_on_nodes(cluster):
        if subject == names.log_subject(partition, "changes"):
            data = zlib.decompress(msgpack.unpackb(data)[-1])
        if subject.startswith(f"$O.{names.bucket(partition)}.C."):
            places["snapshot", subject] += data
        else:
            places[stream, ""] += subject.encode() + data
    places |= {key: zlib.decompress(data) for key, data in places.items() if key[0] == "snapshot"}
    for worker in cluster.workers:
        for file in worker.data.glob("*/*"):
            with suppress(FileNotFoundError):
                places[worker.name, file] = file.read_bytes()
    return {key[0] for key, data in places.items() if any(w.encode() in data for w in words)}


def test_one_erasure_leaves_nothing_in_any_stream_snapshot_or_copy(provider):
    cluster, worker = provider.cluster, provider.workers[0]
    path, words = "/api/v1/sites/elm/residents/thistle", ("thistle", "Eve Thistledown")
    epochs = provider.epochs["elm"]

    async def subscribe_send_and_leave():
        """The nodes keep the reading, since it is retained, and the alert for the subscriber."""
        options = {"identifier": "away", "clean_session": False}
        async with cluster.client(HOSTS[0], *SHARED_LOGIN, **options) as client:
            await client.subscribe("sleepward/elm/+/alerts", qos=1)
        async with cluster.client(HOSTS[1], *SHARED_LOGIN) as client:
            body = json.dumps(message_body(epochs[-100:], 5))
            await client.publish("sleepward/elm/thistle/epochs", body, qos=1, retain=True)

    asyncio.run(subscribe_send_and_leave())
    wait_for(lambda: counts_of(worker, "thistle", "elm"))
    wait_for(lambda: worker.http.put(path, json={"display_name": words[1]}).is_success)
    everywhere = {"worker0", "worker1", "SLEEPWARD_LOG_3", "$MQTT_msgs", "$MQTT_rmsgs"}
    wait_for(lambda: mentions(cluster, 3, words) >= everywhere, "every place to have them")
    points = 'SELECT * FROM "provisional" WHERE "subject" = \'thistle\''
    wait_for(lambda: provider.influx.query(points))

    erase = ("cluster", "run", "--site", "elm", "erase", "--subject", "elm/thistle", "--yes")
    said = cluster.run(*erase).stdout
    assert said == "Erased elm/thistle from the cluster.\nDeleted their points from InfluxDB.\n"
    assert mentions(cluster, 3, words) == set()
    assert not provider.influx.query(points)
    assert get(worker, path).status_code == 404
    assert counts_of(worker, "w1", "elm") == [epoch.count for epoch in epochs]


def add_gateway(folder):
    name = "gateway/oak/hall"
    with home_at(folder) as ward, ward.context.write() as tx:
        new = credentials.Credential(name, name, "gateway", "oak", "hall", tx.time)
        return name, credentials.add(tx.db, new)


def counts_of(worker, device, site="oak"):
    answer = get(worker, f"sites/{site}/residents/{device}/epochs")
    rows = rows_of(answer.text) if answer.is_success else ()
    return [float(row["count"]) if row["count"] else None for row in rows]


def send_through_each_node(cluster, worker, login, device, epochs):
    """At QoS 0, and so again until the source has them."""

    async def publish():
        for host, epoch in zip(HOSTS, epochs, strict=True):
            topic, body = foreign.thingsboard([epoch])
            async with cluster.client(host, *login) as client:
                await client.publish(topic, json.dumps({device: body.popitem()[1]}), qos=0)

    def is_stored():
        asyncio.run(publish())
        return counts_of(worker, device) == [epoch.count for epoch in epochs]

    wait_for(is_stored, "the source's epochs")


def test_a_gateway_sends_over_http_to_any_worker_and_at_qos_0_to_any_node(provider):
    cluster, epochs = provider.cluster, provider.epochs["oak"]
    login = in_process(cluster, checkout.change_accounts, add_gateway)
    for worker, epoch in zip(provider.workers, epochs[-2:], strict=True):

        def post(site, body, worker=worker):
            url = f"{worker.url}/api/v1/sites/{site}/devices/phone/epochs"
            answer = httpx.post(url, json=body, auth=login, timeout=60)
            return answer.status_code != 503 and answer.status_code

        body = message_body([epoch])
        for site, sent, status in (
            ("oak", body | {"note": " " * 10**6}, 204),
            ("oak", body | {"counts": [-1]}, 422),
            ("elm", body, 403),
        ):
            assert wait_for(partial(post, site, sent)) == status
    assert counts_of(worker, "phone") == [epoch.count for epoch in epochs[-2:]]
    send_through_each_node(cluster, worker, login, "band", epochs[-3:])


def test_qos_0_on_our_own_topics_is_taken_even_while_the_partition_has_no_owner(provider):
    cluster, epochs = provider.cluster, provider.epochs["oak"][-3:]

    async def publish():
        for host, epoch in zip(HOSTS, epochs, strict=True):
            async with cluster.client(host, *SHARED_LOGIN) as client:
                body = json.dumps(message_body([epoch]))
                await client.publish("sleepward/oak/terse/epochs", body, qos=0)

    in_process(cluster, checkout.change_partition, 2, lambda _: asyncio.run(publish()), "oak")
    wait_for(lambda: counts_of(provider.workers[0], "terse") == [epoch.count for epoch in epochs])


def test_a_worker_that_is_stopped_leaves_its_partitions_to_the_other(provider):
    leaving, staying = provider.workers
    assert leaving.stop() == 0
    provider.cluster.wait_until_spread(staying)

    def status():
        done = provider.cluster.run("cluster", "status", "--json", check=False)
        return not done.returncode and json.loads(done.stdout)

    rows = wait_for(status, "an owner for every partition")
    assert [row["owner"] in staying.log for row in rows] == [True] * 4
    latest = provider.epochs["oak"][-3:]
    send_through_each_node(provider.cluster, staying, SHARED_LOGIN, "later", latest)
    assert "Traceback" not in leaving.log + staying.log
