"""Sending readings over HTTP, through the production ingest loop."""

import asyncio
import json
import sqlite3
from contextlib import asynccontextmanager

import pytest

from ingest import admission
from ingest.broker.permissions import username_of
from ingest.service import ingest
from ingest.sources import inbox
from sleepward.runtime import writer
from sleepward.web import resident_routes
from storage.tables import credentials, queues
from storage.tables.dead_letters import read_dead_letters
from tests.support.access import WebApp, add_user
from tests.support.streams import START

GOOD = {"start": START - 120, "epoch_seconds": 60, "counts": [12, 0]}
STILL = {"start": START - 60, "sample_rate_hz": 10, "epoch_seconds": 30}
STILL |= {"x": [0] * 300, "y": [0] * 300, "z": [1] * 300}


def path(device="w1", site="oak", kind="epochs"):
    return f"/api/v1/sites/{site}/devices/{device}/{kind}"


@asynccontextmanager
async def running(ward):
    web_app = WebApp(ward)
    source = web_app.app.state.inbox.consume()
    loop = asyncio.create_task(ingest(source, ward.ingestion.admission, ward.processor))
    try:
        yield web_app
    finally:
        loop.cancel()
        await asyncio.wait([loop])


def add_login(ward, role, site, name):
    user = username_of(role, site, name)
    with ward.journal.write() as db:
        return user, credentials.add(db, credentials.Credential(user, user, role, site, name, 0))


def counts(ward, device="w1"):
    return [row.count for row in ward.rows(device)]


async def test_each_sender_gets_its_own_answer_and_a_refusal_is_a_dead_letter(new_ward):
    ward = new_ward(max_devices=2)
    async with running(ward) as web_app:
        post = web_app.client().post
        good, bad, raw, garbled = await asyncio.gather(
            post(path(), content=json.dumps(GOOD).encode() + b"\0"),
            post(path(), json=GOOD | {"counts": [-1]}),
            post(path("w2", kind="raw"), json=STILL),
            post(path(), content=b"[" * 500),
        )
        assert [each.status_code for each in (good, bad, raw, garbled)] == [204, 422, 204, 422]
        assert (counts(ward), counts(ward, "w2")) == ([12, 0], [0])
        third = await post(path("w3"), json=GOOD)
        assert (third.status_code, "max_devices is 2" in third.text) == (422, True)
        with ward.journal.read() as db:
            reasons = {letter.reason for letter in read_dead_letters(db, 9)}
        assert reasons == {each.json()["detail"] for each in (bad, garbled, third)}
        assert "a device id is" in (await post(path("c4:11"), json=GOOD)).text
        assert (await post(path(), json=GOOD | {"note": " " * 2**19})).status_code == 204
        assert (await post(path(), json=GOOD | {"note": " " * 2**20})).status_code == 413


async def test_a_heavy_message_is_queued_and_a_full_queue_says_to_wait(ward, monkeypatch):
    monkeypatch.setattr(admission, "MAX_QUEUE_BYTES", 1000)
    heavy = GOOD | {"start": START - 2000 * 60, "counts": [5] * 2000}
    async with running(ward) as web_app:
        assert (await web_app.client().post(path(), json=heavy)).status_code == 204
        refused = await web_app.client().post(path(), json=GOOD)
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "60")
    ward.ingestion.drain()
    assert counts(ward) == [5] * 2000


async def test_heavy_messages_past_max_devices_are_refused_before_they_are_queued(new_ward):
    ward = new_ward(max_devices=2)
    heavy = GOOD | {"start": START - 2000 * 60, "counts": [5] * 2000}
    async with running(ward) as web_app:
        post = web_app.client().post
        answers = [await post(path(f"w{number}"), json=heavy) for number in range(4)]
        answers.append(await post(path("light"), json=GOOD))  # nor may it take a queued one's place
    assert [each.status_code for each in answers] == [204, 204, 422, 422, 422]
    assert ward.journal.query(queues.count_queued) == 2
    assert "raise max_devices" in ward.processor.status.health()["problems"]["max_devices"]
    ward.ingestion.drain()
    assert counts(ward, "w0") == counts(ward, "w1") == [5] * 2000


async def test_a_discharge_is_refused_while_the_residents_messages_stay_queued(ward, monkeypatch):
    monkeypatch.setattr(resident_routes, "DISCHARGE_WAIT_SECONDS", 0)
    ward.enrol("ann", "w1", since=START - 2000 * 60)
    heavy = GOOD | {"start": START - 2000 * 60, "counts": [5] * 2000}
    async with running(ward) as web_app:
        post, discharge = web_app.client().post, "/api/v1/sites/oak/residents/ann/discharge"
        await post(path(), json=heavy)
        assert (await post(discharge)).status_code == 409
        ward.ingestion.drain()
        assert (await post(discharge)).status_code == 200


async def test_there_is_no_2xx_without_a_commit(ward, monkeypatch):
    monkeypatch.setattr(writer, "_RETRY_SECONDS", 0.01)
    async with running(ward) as web_app:
        post = web_app.client().post
        with monkeypatch.context() as patch, ward.journal.write():  # another writer is stuck
            patch.setattr(inbox, "COMMIT_SECONDS", 0.1)
            late = await post(path(), json=GOOD)
        assert (late.status_code, "send it again" in late.text) == (503, True)
        assert (await post(path(), json=GOOD)).status_code == 204
        assert counts(ward) == [12, 0]

        def fail(*_):
            failed.set()
            raise sqlite3.OperationalError("disk full")

        failed = asyncio.Event()
        monkeypatch.setattr(ward.processor, "commit", fail)
        in_progress = asyncio.create_task(post(path("w2"), json=GOOD))
        await failed.wait()
    for answer in (await in_progress, await post(path(), json=GOOD)):
        assert (answer.status_code, "stopping" in answer.text) == (503, True)


@pytest.mark.parametrize("has_users", [False, True])
async def test_a_credential_opens_only_its_own_devices(ward, has_users):
    device, gateway, reader = (
        add_login(ward, role, "oak", "w1") for role in ("device", "gateway", "reader")
    )
    if has_users:
        add_user(ward.journal, "somebody", "viewer")
    async with running(ward) as web_app:
        client = web_app.client()

        async def statuses(auth):
            paths = path(), path("w2"), path(site="elm")
            return [(await client.post(each, json=GOOD, auth=auth)).status_code for each in paths]

        assert await statuses(None) == await statuses((device[0], gateway[1])) == [401] * 3
        assert await statuses(reader) == [403] * 3
        assert await statuses(device) == [204, 403, 403]
        assert await statuses(gateway) == [204, 204, 403]
        with ward.journal.write() as db:
            credentials.revoke(db, device[0], 1)
        assert await statuses(device) == [401] * 3
        assert "Basic" in (await client.post(path(), json=GOOD)).headers["www-authenticate"]

        admin = web_app.token("it", "admin", ("oak",))
        assert (await admin.post(path("w3"), json=GOOD)).status_code == 204
        for other in ("/api/v1/residents", "/api/v1/session", path()):
            assert (await client.get(other, auth=gateway)).status_code == 401
        assert (await client.get("/healthz", auth=gateway)).json() == {"status": "ok"}
        guesses = [await statuses((gateway[0], "guess")) for _ in range(8)]
        assert guesses[-1] == [429] * 3
        assert await statuses(gateway) == [204, 204, 403]
