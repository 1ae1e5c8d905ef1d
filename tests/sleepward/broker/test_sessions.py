"""What the service says when a real broker, or a source on one, fails quietly."""

import asyncio
import contextlib
import json
import signal
import subprocess
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import aiomqtt

from ingest.mqtt.events import Downgraded, Dropped
from ingest.service import ingest
from sleepward.broker import source_watch
from sleepward.broker.session_watch import SessionWatch
from sleepward.broker.sources import open_sources
from sleepward.runtime import outages
from sleepward.runtime.status import Status
from storage.journal import Journal, get_meta
from tests.support.brokers import until
from tests.support.servers import installed, wait_for
from tests.support.streams import START, epochs_of


def test_a_killed_service_leaves_its_will_and_a_lost_session_is_reported(serve, mosquitto):
    def is_online():
        where = ["-h", "127.0.0.1", "-p", str(mosquitto.port), "-t", "sleepward/status/sleepward"]
        command = [installed("mosquitto_sub"), *where, "-C", "1", "-W", "100"]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["online"]

    began = time.time()
    service = serve(broker=mosquitto)
    assert is_online()
    assert service.http.get("/healthz").json()["status"] == "ok"
    with Journal(service.data) as journal:
        wait_for(lambda: journal.query(lambda db: get_meta(db, "connected_at:broker")))
    service.stop(signal.SIGKILL)
    minutes = range(int(began) // 60 * 60, int(time.time()) + 1, 60)
    wait_for(lambda: not is_online(), "the will")

    mosquitto.stop(signal.SIGKILL)  # before it has saved any session
    mosquitto.start()
    service.start()
    health = service.http.get("/healthz").json()
    assert health["status"] == "degraded"
    problem = health["problems"]["broker:gap"]
    assert any(f"from about {datetime.fromtimestamp(m, UTC):%H:%M} UTC" in problem for m in minutes)
    assert wait_for(lambda: problem in service.run("dead-letters", "--json").stdout)


def test_drops_add_up_and_a_downgrade_shows_while_it_lasts(ward):
    status = Status(ward.journal)
    watch = SessionWatch(ward.context, status, "broker")
    for event in (Dropped(1000), Dropped(234), Downgraded(is_active=True)):
        watch.on_event(event)
    assert "at least 1,234 messages" in status.problems["broker:gap"]
    assert "3.1.1" in status.problems["broker:protocol"]
    watch.on_event(Downgraded(is_active=False))
    assert status.problems["broker:protocol"] is None


def with_source(ward, server, topic):
    paths = {"device": "id", "time": "t", "count": "n"}
    ward.restart(sources={"acme": {"site": "oak", "topic": topic, "broker": server.url, **paths}})


@contextlib.asynccontextmanager
async def reading_sources(ward):
    context, status = ward.context, ward.processor.status
    (source,) = open_sources(context.settings, context, status, broker=None)
    reading = asyncio.create_task(ingest(source, ward.ingestion.admission, ward.processor))
    try:
        await until(lambda: status.problems["source:acme"] != "starting")
        yield status.problems
    finally:
        reading.cancel()
        await asyncio.wait([reading])


async def test_a_source_that_has_never_given_a_reading_says_so(ward, mosquitto, monkeypatch):
    monkeypatch.setattr(source_watch, "FIRST_READING_SECONDS", 0)
    with_source(ward, mosquitto, "acme/+")
    async with reading_sources(ward) as problems:
        assert "no reading has ever come on acme/+" in problems["source:acme:silent"]
        async with aiomqtt.Client("127.0.0.1", mosquitto.port, timeout=60) as client:
            await client.publish("acme/1", json.dumps({"id": "w", "t": START - 60, "n": 1}), qos=1)
        await until(lambda: not problems["source:acme:silent"])
        await until(lambda: ward.journal.query(lambda db: get_meta(db, "heard_on:source:acme")))
    for topic, is_silent in (("acme/+", False), ("amce/+", True)):
        with_source(ward, mosquitto, topic)
        async with reading_sources(ward) as problems:
            assert bool(problems.get("source:acme:silent")) == is_silent
    assert "sleepward-source-acme (p5," in mosquitto.log  # which is what shows dropped messages


async def test_a_site_keeps_its_grace_while_its_sources_broker_is_down(
    ward, mosquitto, monkeypatch
):
    def is_closed(subject):
        return ward.rows(subject)[-1].final is not None

    monkeypatch.setattr(outages, "time", SimpleNamespace(monotonic=lambda: ward.uptime))
    with_source(ward, mosquitto, "acme/+")
    async with reading_sources(ward) as problems:
        for site in ("oak", "elm"):
            ward.send("w", epochs_of([5] * 30, start=START - 1800), site=site)
        mosquitto.stop()
        await until(lambda: problems["source:acme"])
        ward.wait(7 * 60)
        assert (is_closed("oak/w"), is_closed("elm/w")) == (False, True)
        mosquitto.start()
        await until(lambda: not problems["source:acme"])
        ward.wait(5 * 60)
        assert not is_closed("oak/w")
        ward.wait(62)
        assert is_closed("oak/w")
        assert not problems.get("source:acme:gap")  # a clean restart keeps the session
