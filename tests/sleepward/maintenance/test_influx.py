"""Rebuilding, mending and erasing, with one real service and one real InfluxDB."""

import asyncio
import contextlib
import time
from types import SimpleNamespace

import aiomqtt
import pytest

from ingest.messages.epochs import message_body
from sleepward.cli.options import open_data
from sleepward.demo.simulator import simulated_ward
from sleepward.settings import UTC_ZONE
from sleepward.sinks.influx_repair import run_repair
from sleepward.sinks.startup import influx_writer
from storage import outbox
from storage.influx.schema import CHANNEL, SERIES_MEASUREMENTS
from storage.tables.dead_letters import read_dead_letters
from storage.tables.influx_repairs import Repair, due_repair
from stream_scoring.epochs import Epoch, unbroken_runs
from stream_scoring.errors import InputError
from tests.support.maintenance import command, file_finals, send
from tests.support.receivers import HttpReceiver
from tests.support.servers import Influx, Service, wait_for
from tests.support.streams import START, epochs_of

ADMIN, WRITER, READER = ("admin", "a"), ("writer", "w"), ("reader", "r")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The service writes as a user who may do nothing else, as in deploy/."""
    folder = tmp_path_factory.mktemp("care")
    with Influx(folder / "influx", "auth-enabled = true") as influx:
        influx.query("CREATE USER admin WITH PASSWORD 'a' WITH ALL PRIVILEGES")
        for statement in (
            "CREATE DATABASE sleepward",
            "CREATE USER writer WITH PASSWORD 'w'",
            "CREATE USER reader WITH PASSWORD 'r'",
            "GRANT WRITE ON sleepward TO writer",
            "GRANT READ ON sleepward TO reader",
        ):
            influx.query(statement, auth=ADMIN)
        with Service(folder / "service", "--influx", url_of(influx, WRITER)) as service:
            yield SimpleNamespace(influx=influx, service=service, data=service.data)


def url_of(influx, login):
    return influx.url.replace("//", f"//{':'.join(login)}@")


def run(site, *arguments):
    return command(*arguments, "--data", site.data)


def points(site, measurement, subject, database="sleepward"):
    query = f"SELECT * FROM \"{measurement}\" WHERE subject = '{subject}'"
    rows = site.influx.query(query, database, ADMIN)
    return [{name: value for name, value in row.items() if value is not None} for row in rows]


def publish(site, device, epochs):
    stored = site.service.metric("epochs_stored_total")
    runs = unbroken_runs(epochs, 1000)
    site.service.publish((f"sleepward/oak/{device}/epochs", message_body(run)) for run in runs)
    site.service.wait_for_metric("epochs_stored_total", stored + len(epochs))


def settle(site):
    """Until InfluxDB has all that the journal owes it now."""
    with open_data(site.data) as context:

        def ask(query, *values):
            with context.journal.read() as db:
                return db.execute(query, values).fetchone()

        due = "final_through >= review_final_through OR newest >= review_newest"
        wait_for(lambda: not ask(f"SELECT 1 FROM progress WHERE {due}"), "the reviews")
        with context.journal.read() as db:
            newest = outbox.newest_id(db)
        wait_for(lambda: not ask("SELECT 1 FROM outbox WHERE id <= ?", newest), "the outbox")
        wait_for(lambda: not ask("SELECT 1 FROM influx_repairs"), "the repairs")
        with context.journal.read() as db:
            assert read_dead_letters(db, 9) == []


def rebuild(site, database, *flags, login=ADMIN):
    target = "--influx", url_of(site.influx, login), "--influx-database", database
    return run(site, "rebuild-influx", *target, *flags)


def test_a_rebuild_equals_what_the_service_wrote_also_after_a_rescore(site):
    epochs = simulated_ward(UTC_ZONE, START)[0].epochs(START, START + 2 * 86_400)
    epochs[900:1200] = [Epoch(epoch.time, 60, 0, True) for epoch in epochs[900:1200]]
    late = epochs[200:500]
    publish(site, "w1", epochs[:200] + [Epoch(e.time, 60, None) for e in late] + epochs[500:])
    publish(site, "w1", [epoch for epoch in late if epoch.count is not None])
    settle(site)
    assert "Writing: 100%" in rebuild(site, "copy").stderr
    for measurement in (*SERIES_MEASUREMENTS, "alert"):
        live = points(site, measurement, "w1")
        assert points(site, measurement, "w1", "copy") == live
        assert live or measurement in ("experimental_stage", "night_provisional", "away", "event")
    for measurement in ("subject", "alert_state"):
        live, copy = (points(site, measurement, "w1", name)[-1] for name in ("sleepward", "copy"))
        assert live | {"time": 0} == copy | {"time": 0}

    # This scorer gives no probability, so a point that was only written over would keep the old.
    run(site, "rescore", "--subject", "w1", "--scorer", "cole-kripke")
    settle(site)
    finals = points(site, "final", "w1")
    states = ["wake", "sleep", "off_wrist", "missing"]
    expected = [(row[0], states[row[1]]) for row in file_finals(epochs, rest="adaptive")]
    assert [(point["time"], point["state"]) for point in finals] == expected[: len(finals)]
    assert (len(finals) > 2700, any("probability" in point for point in finals)) == (True, False)
    rebuild(site, "copy", "--replace", "--subject", "w1")
    for measurement in SERIES_MEASUREMENTS:
        assert points(site, measurement, "w1", "copy") == points(site, measurement, "w1")


def test_a_rebuild_says_why_it_failed(site):
    run(site, "residents", "enrol", "someone", "--site", "oak")
    with pytest.raises(InputError, match="say where InfluxDB is"):
        run(site, "rebuild-influx")
    with pytest.raises(InputError, match="refused the credentials"):
        rebuild(site, "sleepward", login=("admin", "wrong"))
    with pytest.raises(InputError, match="would not delete"):
        rebuild(site, "sleepward", "--replace", login=READER)


def test_a_device_moved_back_in_time_takes_its_points_along(site):
    epochs, since = epochs_of([50] * 200), ("--since", "2026-03-01T22:20")
    run(
        site,
        "residents",
        "enrol",
        "ann",
        "--site",
        "oak",
        "--device",
        "w2",
        "--since",
        "2026-03-01",
    )
    publish(site, "w2", epochs)
    run(site, "residents", "enrol", "bob", "--site", "oak", "--device", "w2", *since)
    settle(site)
    times = [epoch.time for epoch in epochs]
    for name, theirs in (("ann", times[:60]), ("bob", times[60:])):
        assert [point["time"] for point in points(site, "provisional", name)] == theirs
    assert max(point["time"] for point in points(site, "final", "ann")) < times[60]
    assert sum(point["worn_minutes"] for point in points(site, "activity", "ann")) == 60


def retained_topics(site):
    async def listen():
        async with aiomqtt.Client("127.0.0.1", site.service.mqtt_port, timeout=60) as client:
            await client.subscribe("sleepward/oak/+/state", qos=1)
            await client.publish("sleepward/oak/last/state", "end", qos=1)
            topics = []
            async for message in client.messages:
                if message.payload == b"end":
                    break
                topics.append(message.topic.value)
            return topics

    return asyncio.run(listen())


def test_an_erasure_reaches_influxdb_the_broker_and_the_files(site):
    now, name = int(time.time()) // 60 * 60, "zq7erased"
    for subject in (name, "stays"):
        run(site, "residents", "enrol", subject, "--site", "oak", "--name", f"Ms {subject.upper()}")
        publish(site, subject, epochs_of([50] * 200, start=now - 200 * 60))
    settle(site)
    assert points(site, "subject", name)
    assert f"sleepward/oak/{name}/state" in retained_topics(site)

    done = run(site, "erase", "--subject", name, "--yes", "--wait", 120)
    assert (done.exit_code, "Deleted their points from InfluxDB" in done.stdout) == (0, True)
    series = [row["key"] for row in site.influx.query("SHOW SERIES", auth=ADMIN)]
    assert [key for key in series if name in key] == []
    assert len(points(site, "provisional", "stays")) == 200
    topics = retained_topics(site)
    assert ("sleepward/oak/stays/state" in topics, any(name in t for t in topics)) == (True, False)
    for path in site.data.glob("journal*"):
        assert name.encode() not in path.read_bytes().lower()


def test_an_erasure_says_plainly_that_influxdb_would_not_delete(site, new_ward, monkeypatch):
    ward = new_ward(influx="http://127.0.0.1:9")
    ward.enrol("kept")
    ward.context.share_settings()
    erase = "erase", "--subject", "oak/kept", "--yes", "--data", ward.journal.path.parent
    monkeypatch.setenv("SLEEPWARD_INFLUX", url_of(site.influx, READER))
    done = command(*erase)
    assert (done.exit_code, "NOT DONE: InfluxDB would not delete" in done.stdout) == (1, True)
    monkeypatch.setenv("SLEEPWARD_INFLUX", url_of(site.influx, WRITER))
    assert "Deleted their points" in command(*erase).stdout


async def test_a_repair_that_influxdb_refuses_is_set_aside_with_the_reason(site, new_ward):
    ward = new_ward(influx=url_of(site.influx, READER))
    ward.enrol("ann", "w1")
    send(ward, "w1", epochs_of([50] * 20))
    ward.enrol("bob", "w1", START + 600)
    with ward.journal.write() as db:
        assert due_repair(db, CHANNEL) is None  # the old points are still in the outbox
        outbox.remove(db, outbox.entries_after(db, "influx"))
        repair = due_repair(db, CHANNEL)
    async with influx_writer(ward.context.settings) as writer:
        assert not await run_repair(ward.context, writer, repair)
    with ward.journal.read() as db:
        (letter,) = read_dead_letters(db, 9)
        assert (due_repair(db, CHANNEL), letter.payload) == (None, b"oak/ann")
    assert "keeps outdated points" in letter.reason


async def test_a_query_time_out_does_not_cut_a_repair_short(tmp_path, new_ward):
    with Influx(tmp_path / "influx", '[coordinator]\nquery-timeout = "1ms"') as influx:
        ward = new_ward(influx=influx.url)
        ward.enrol("ann", "w1")
        send(ward, "w1", epochs_of([50] * 4320))
        influx.query("CREATE DATABASE sleepward")
        outdated = (f'{name},site=oak,subject=ann state="old" 9' for name in SERIES_MEASUREMENTS)
        influx.write("\n".join(outdated))
        async with influx_writer(ward.context.settings) as writer:
            repair, is_done = Repair(1, "oak", "ann", 0, 0, None), None
            while is_done is None:  # as the service tries again
                with contextlib.suppress(outbox.NotDeliveredError):
                    is_done = await run_repair(ward.context, writer, repair)
        assert is_done
        influx.stop()
        influx.env = {"INFLUXDB_COORDINATOR_QUERY_TIMEOUT": "60s"}  # for our own queries
        influx.start()
        assert influx.query("SELECT count(state) FROM provisional")[0]["count"] == 4320
        assert influx.query("SELECT state FROM /.*/ WHERE time = 9s") == []


def test_a_rebuild_sends_many_residents_in_one_request(new_ward):
    """InfluxDB 3 takes a second over each."""
    ward = new_ward()
    for device in ("w1", "w2", "w3"):
        send(ward, device, epochs_of([50] * 1500))
    with HttpReceiver() as server:
        command("rebuild-influx", "--influx", server.url, "--data", ward.journal.path.parent)
    (request,) = server.received
    assert sum(line.startswith(b"provisional,") for line in request.body.split(b"\n")) == 4500


def test_time_away_and_an_excluded_night_reach_influxdb_and_are_put_right_there(site):
    def away():
        settle(site)
        return [(p["time"] - START, p["away"]) for p in points(site, "away", "trips")]

    def valid():
        settle(site)
        return [night["valid"] for night in points(site, "night", "trips")]

    publish(
        site, "trips", simulated_ward(UTC_ZONE, START)[0].epochs(START + 60_000, START + 150_000)
    )
    run(site, "residents", "enrol", "oak/trips")
    assert valid() == [True]
    run(site, "residents", "exclude", "oak/trips", "2026-03-02")
    assert valid() == [False]
    run(site, "residents", "away", "oak/trips", "--since", "2026-03-01T22:20Z")
    assert (away(), points(site, "subject", "trips")[-1]["away"]) == ([(3600, True)], True)
    run(site, "residents", "back", "oak/trips", "--at", "2026-03-02T00:20Z")
    assert away() == [(3600, True), (10_800, False)]
    span = "--since", "2026-03-01T23:20Z", "--until", "2026-03-02T00:20Z"
    run(site, "residents", "away", "oak/trips", *span)
    assert away() == [(7200, True), (10_800, False)]
