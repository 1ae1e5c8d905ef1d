"""Every route, tried by each person whom it should stop."""

import re
import sqlite3

import httpx
import pytest
from fastapi.routing import iter_route_contexts

from sleepward.web.caller import CALLER, Caller
from storage.tables import audit, devices, exclusions, summaries
from storage.tables.care_events import CareEvent, save_event
from storage.tables.epochs import END_OF_TIME
from storage.tables.subjects import get_subject, save_subject
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Span
from tests.support.access import URL, WebApp, add_user
from tests.support.streams import epochs_of
from tests.support.wards import HOOK

R = "/api/v1/sites/{site}/residents/{resident}"
D = "/api/v1/sites/{site}/devices/{device}"
NIGHT = {"bed_time": "2026-01-01T22:00:00Z", "get_up_time": "2026-01-02T06:00:00Z"}
SENDING = [("POST", f"/api/v1/sites/{{site}}/devices/{{device}}/{x}") for x in ("epochs", "raw")]
# The least role for every route, as docs/operations/access.md gives it. Add each new route here.
ROUTES = {
    ("GET", "/healthz"): None,
    ("GET", "/static/figures.css"): None,
    ("GET", "/static"): None,
    ("POST", "/api/v1/session"): None,
    ("GET", "/"): "viewer",
    ("GET", "/metrics"): "viewer",
    ("GET", "/openapi.json"): "viewer",
    ("GET", "/api/v1/session"): "viewer",
    ("DELETE", "/api/v1/session"): "viewer",
    ("PUT", "/api/v1/session/password"): "viewer",
    ("GET", "/api/v1/schemas/epochs"): "viewer",
    ("GET", "/api/v1/schemas/raw"): "viewer",
    ("GET", "/api/v1/residents"): "viewer",
    ("GET", "/api/v1/devices"): "viewer",
    ("GET", "/api/v1/alerts"): "viewer",
    ("GET", R): "viewer",
    **{("GET", f"{R}/{x}"): "viewer" for x in ("epochs", "nights", "rhythms", "alerts", "report")},
    ("GET", f"{R}/fhir"): "viewer",
    ("GET", "/api/v1/page/ward"): "viewer",
    ("GET", "/api/v1/page/sites/{site}/time"): "viewer",
    ("GET", "/api/v1/page/sites/{site}/residents/{resident}"): "viewer",
    ("POST", "/api/v1/alerts/{alert_id}/acknowledge"): "carer",
    ("POST", "/api/v1/alerts/{alert_id}/snooze"): "carer",
    ("POST", "/api/v1/alerts/{alert_id}/resolve"): "carer",
    ("PUT", f"{R}/nights/{{evening}}"): "carer",
    ("POST", "/api/v1/alerts/{alert_id}/notes"): "carer",
    ("GET", "/api/v1/sites/{site}/handover"): "viewer",
    ("GET", "/api/v1/sites/{site}/alert-figures"): "viewer",
    ("POST", f"{R}/diary"): "carer",
    ("GET", f"{R}/away"): "viewer",
    ("POST", f"{R}/back"): "carer",
    ("POST", f"{R}/away"): "carer",
    ("DELETE", f"{R}/away"): "carer",
    ("GET", f"{R}/events"): "viewer",
    ("GET", f"{R}/events/{{event}}/comparison"): "viewer",
    ("POST", f"{R}/events"): "carer",
    ("PUT", f"{R}/events/{{event}}"): "carer",
    ("DELETE", f"{R}/events/{{event}}"): "carer",
    ("GET", f"{D}/assignments"): "viewer",
    ("POST", f"{D}/swap"): "carer",
    ("PUT", f"{D}/assignment"): "carer",
    ("POST", "/api/v1/sites/{site}/roster"): "admin",
    ("PUT", R): "admin",
    ("POST", f"{R}/discharge"): "admin",
    ("GET", "/api/v1/audit"): "admin",
    **dict.fromkeys(SENDING, "admin"),
}
BODIES = {"diary": NIGHT, "assignment": {"resident": "ann"}, "{resident}": {"room": "9"}}
BODIES |= {"swap": {"other_device": "w9"}, "roster": {"text": "id,name\nbo,Bo"}}
AWAY = {"since": "2026-01-01T00:00:00Z", "until": "2026-01-02T00:00:00Z"}
BODIES |= {"{evening}": {"excluded": True}, "away": AWAY}
BODIES |= {"events": {"kind": "fall"}, "{event}": {"note": "In the hall"}}
BODIES |= {"notes": {"note": "Charged it", "outcome": "device_fixed"}}
CLOSED = {route: role for route, role in ROUTES.items() if role}
ROLES = ("viewer", "carer", "admin")


@pytest.fixture
def web_app(new_ward):
    """Oak and elm each have a resident `ann`, with a device and an alert."""
    ward = new_ward(notify=[HOOK | {"name": "elm-pager", "sites": ["elm"]}])
    for site in ("oak", "elm"):
        ward.send("ann", epochs_of([100] * 5, start=ward.now - 300), battery=2, site=site)
    ward.enrol("ann", display_name="Ann Oakley")
    with ward.journal.write() as db:
        devices.save_device(db, devices.Device("oak", "w9"))
        ann = get_subject(db, "oak", "ann")._replace(away_since=ward.now - 60)
        save_subject(db, ann)
        spans = [Span(1767225600, 1767229200), Span(ann.away_since, END_OF_TIME)]
        exclusions.replace_away_spans(db, ann.key, spans)
        save_event(db, ann.key, CareEvent("e1", 1767225600, True, "fall", ""))
        summaries.add_night(db, ann.key, Night("2026-01-01", final=True, valid=False))
    add_user(ward.journal, "somebody", "viewer")
    return WebApp(ward)


def alert_at(web_app, site):
    return next(alert.id for alert in web_app.ward.alerts(False) if alert.site == site)


async def ask(web_app, client, route, site="oak", **other):
    method, path = route
    values = {"site": site, "resident": "ann", "device": "ann", "evening": "2026-01-01"} | other
    values.setdefault("event", "e1")
    if "{alert_id}" in path and "alert_id" not in values:
        values["alert_id"] = alert_at(web_app, site)
    body = BODIES.get(path.rpartition("/")[2]) if method != "GET" else None
    query = {"local": "2026-01-01T12:00"} if path.endswith("/time") else None
    if (method, path) == ("DELETE", f"{R}/away"):
        body, query = None, {"since": AWAY["since"]}
    return await client.request(method, path.format(**values), json=body, params=query)


def dump(web_app):
    with web_app.ward.journal.read() as db:
        return list(db.iterdump())


def entries(web_app):
    with web_app.ward.journal.read() as db:
        return audit.list_entries(db)


def test_the_table_names_every_route(web_app):
    routes = iter_route_contexts(web_app.app.routes)
    found = {(method, route.path) for route in routes for method in route.methods or ["GET"]}
    assert found == set(ROUTES)


async def test_a_stranger_gets_nothing_even_without_the_middleware(web_app):
    before, bare = dump(web_app), WebApp(web_app.ward, authenticate=False)
    for route in CLOSED:
        assert (await ask(web_app, web_app.client(), route)).status_code == 401, route
        if "session" not in route[1]:
            assert (await ask(web_app, bare.client(), route)).status_code == 401, route
    for path in ("/docs", "/nothing", "/healthz/", "//api/v1/residents", "/static"):
        assert (await web_app.client().get(URL + path)).status_code == 401, path
    escape = await web_app.client().get("/static/%2e%2e/index.html")
    assert escape.status_code == 404
    assert (await web_app.client().get("/static/login.js")).status_code == 200
    assert dump(web_app) == before


@pytest.mark.parametrize("role", ROLES)
async def test_a_role_does_its_own_work_and_no_more_and_each_change_is_recorded(web_app, role):
    client = web_app.token("it", role)
    for route, least in CLOSED.items():
        if "session" in route[1]:
            continue
        before, recorded = dump(web_app), len(entries(web_app))
        answer = await ask(web_app, client, route)
        if ROLES.index(role) < ROLES.index(least):
            assert (answer.status_code, dump(web_app)) == (403, before), route
        elif route not in SENDING:  # test_ingest_routes.py runs those, with the ingest loop
            assert answer.is_success, route
            new = [(entry.who, entry.site) for entry in entries(web_app)[: -recorded or None]]
            is_recorded = route[0] != "GET" or route[1] == f"{R}/fhir"
            assert new == [("token:it", "oak")] * is_recorded, route


async def test_an_admin_of_one_site_can_neither_see_nor_change_nor_detect_another(web_app):
    await web_app.token("roamer", "carer").post(f"/api/v1/alerts/{alert_at(web_app, 'elm')}/snooze")
    for part in ("notify:elm-pager", "notify:elm-pager:refused", "outbox"):
        web_app.status.report(part, "elm-pager is down")
    client = web_app.token("oak", "admin", ("oak",))
    before, elms_alert = dump(web_app), alert_at(web_app, "elm")
    for route in ROUTES:
        if "{site}" in route[1]:
            real = await ask(web_app, client, route, "elm")
            invented = await ask(web_app, client, route, "ash", resident="x", device="x")
            assert (real.status_code, real.text) == (403, invented.text), route
        elif "{alert_id}" in route[1]:
            real = await ask(web_app, client, route, "elm")
            invented = await ask(web_app, client, route, alert_id="0")
            assert (real.status_code, real.text.replace(elms_alert, "0")) == (404, invented.text)
        elif route[0] == "GET":
            for query in ("", "?resolved=true", "?site=", "?site=oak&site=elm", "?after=a/a"):
                answer = await client.get(route[1] + query)
                assert not re.search(rf"\belm\b|{elms_alert}|roamer", answer.text), route
    for path in ("residents", "devices", "alerts", "audit", "page/ward"):
        assert (await client.get(f"/api/v1/{path}?site=elm")).status_code == 403
        assert "elm" in (await web_app.token(path[:4], "admin").get(f"/api/v1/{path}")).text
    assert [row["site"] for row in (await client.get("/api/v1/residents")).json()] == ["oak"]
    assert (await client.get("/metrics")).status_code == 403
    assignment = "/api/v1/sites/oak/devices/ann/assignment"
    assert (await client.put(assignment, json={"resident": "elm/ann"})).status_code == 404
    changed = set(dump(web_app)) ^ set(before)
    assert all(re.search(r'"tokens"|token\.add|sqlite_sequence', line) for line in changed)


async def test_health_tells_a_stranger_only_the_status(web_app):
    web_app.status.report("influx", "refused by db.internal")
    wrong = web_app.client(headers={"Authorization": "Bearer swt_wrong"})
    for stranger in (web_app.client(), wrong, web_app.client(url="http://evil.example")):
        answer = await stranger.get("/healthz")
        assert (answer.status_code, answer.json()) == (200, {"status": "degraded"})
    told = await web_app.token("it", "viewer", ("oak",)).get("/healthz")
    assert told.json()["problems"] == {"influx": "refused by db.internal"}


async def test_without_the_middleware_routes_still_check_the_callers_role_and_sites(web_app):
    inner = WebApp(web_app.ward, authenticate=False).app
    sent = httpx.Response(200, json=Caller("bo", "carer", ("oak",)).as_json())

    async def gateway(scope, receive, send):
        await inner(scope | {CALLER: Caller.from_json(sent.json())}, receive, send)

    client = httpx.AsyncClient(transport=httpx.ASGITransport(gateway), base_url=URL)
    acknowledge = ("POST", "/api/v1/alerts/{alert_id}/acknowledge")
    assert (await ask(web_app, client, acknowledge)).json()["answered_by"] == "bo"
    assert (await ask(web_app, client, acknowledge, "elm")).status_code == 404
    assert (await ask(web_app, client, ("PUT", R))).status_code == 403


async def test_a_change_that_cannot_be_recorded_is_not_made(web_app, monkeypatch):
    client = web_app.token("it", "admin")
    before = dump(web_app)

    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(audit, "record", full)
    for route in CLOSED:
        if route[0] != "GET" and "session" not in route[1]:
            assert (await ask(web_app, client, route)).status_code == 503, route
    assert dump(web_app) == before


async def test_the_record_holds_no_name_and_loses_a_resident_who_is_erased(web_app):
    client, bob = web_app.token("it", "admin"), "/api/v1/sites/oak/residents/bob"
    await client.put(bob, json={"display_name": "Bob Berg", "room": "West 7", "not_up": True})
    await client.put(bob, json={"display_name": "Bob Berg", "room": "West 8"})
    await client.put("/api/v1/sites/oak/devices/ann/assignment", json={"resident": "bob"})
    found = (await client.get("/api/v1/audit?site=oak")).json()[::-1]
    assert [(entry["action"], entry["subject"]) for entry in found] == [
        ("resident.enrol", "bob"),
        ("resident.change", "bob"),
        ("device.release", "ann"),
        ("device.assign", "bob"),
    ]
    assert [entry["detail"] for entry in found[:2]] == [
        {"display_name": "changed", "room": "changed", "not_up": True},
        {"room": "changed"},
    ]
    with web_app.ward.journal.write() as db:
        assert audit.forget_subject(db, "oak", "bob") == 3
    after = await client.get("/api/v1/audit?site=oak")
    assert (len(after.json()), "bob" in after.text.lower()) == (4, False)


async def test_an_alert_names_who_answered_it_only_while_their_answer_stands(web_app):
    path = f"/api/v1/alerts/{alert_at(web_app, 'oak')}"
    first, second = web_app.token("first", "carer"), web_app.token("second", "carer")

    async def shown():
        ward = (await first.get("/api/v1/page/ward?site=oak&fresh=true")).json()
        (alert,) = (await first.get("/api/v1/alerts?site=oak")).json()
        return alert["answered_by"], ward["rows"][0]["alerts"][0]["status"].partition(" by ")[2]

    await first.post(f"{path}/acknowledge")
    await second.post(f"{path}/acknowledge")
    assert await shown() == ("token:first", "the program first")
    await second.post(f"{path}/snooze", json={"minutes": 5})
    assert await shown() == ("token:second", "the program second")
    web_app.ward.wait(6)
    assert await shown() == (None, "")


@pytest.mark.parametrize("sites", [None, ("oak",), ("elm", "oak")])
async def test_the_pages_of_a_list_add_up_to_the_list(web_app, sites):
    client = web_app.token("it", "admin", sites)
    for number in range(4):
        web_app.ward.live(f"w{number}", battery=2, site=("oak", "ash")[number % 2])
        await client.put(f"/api/v1/sites/oak/residents/r{number}", json={})
    for name in ("residents", "devices", "alerts", "audit"):
        whole = (await client.get(f"/api/v1/{name}")).json()
        url, pages = httpx.URL(f"{URL}/api/v1/{name}?limit=2"), []
        while url:
            answer = await client.get(url)
            pages.append(answer.json())
            url = answer.links and url.join(answer.links["next"]["url"])
        assert pages == [whole[at : at + 2] for at in range(0, len(whole), 2)]
        assert len(pages) > 1
        assert (await client.get(f"/api/v1/{name}?limit=10001")).status_code == 422
