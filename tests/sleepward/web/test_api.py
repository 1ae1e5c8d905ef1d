import json
import time

import pytest

from tests.support.servers import Service, rows_of, wait_for

NAME = 'O\'Brien, "Zoë" <script>'
ANN = "/api/v1/sites/oak/residents/ann"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    config = 'settle_seconds = 0\n[sites.oak]\ntimezone = "Asia/Kolkata"'
    with Service(tmp_path_factory.mktemp("api"), config=config) as service:
        yield service


def test_a_residents_stay(service):
    http, start = service.http, (int(time.time()) // 60 - 3 * 1440) * 60
    enrolled = http.put(ANN, json={"display_name": NAME, "room": "=1+1", "not_up": True}).json()
    assert (enrolled["display_name"], enrolled["not_up"], enrolled["device"]) == (NAME, True, None)
    assert http.put(ANN, json={"room": ""}).json() == enrolled | {"room": None}
    body = {"resident": "ann", "since": "2020-01-01T00:00:00Z"}
    assert http.put("/api/v1/sites/oak/devices/w1/assignment", json=body).status_code == 204
    counts = [0 if minute % 1440 < 400 and minute % 25 else 400 for minute in range(3 * 1440)]
    message = {"start": start, "epoch_seconds": 60, "counts": counts, "battery": 3}
    service.publish([("sleepward/oak/w1/epochs", message)])
    (alert,) = wait_for(lambda: http.get("/api/v1/alerts").json())

    assert (alert["subject"], alert["raised_at"][-6:]) == ("ann", "+05:30")
    (device,) = http.get("/api/v1/devices?site=oak").json()
    assert (device["resident"], device["battery_percent"]) == ("ann", 3)
    assert json.loads(service.run("residents", "list", "--json").stdout) == [http.get(ANN).json()]
    assert NAME in service.run("residents", "list").stdout
    assert "w1" in service.run("devices", "list").stdout
    for table, key in (("nights", "date"), ("rhythms", "date"), ("alerts", "id")):
        as_csv = http.get(f"{ANN}/{table}?format=csv").text
        keys = [row[key] for row in http.get(f"{ANN}/{table}").json()]
        assert keys == [row[key] for row in rows_of(as_csv)] != []
        assert service.run("export", "--subject", "ann", "--table", table).stdout == as_csv
    assert float(rows_of(http.get(f"{ANN}/epochs").text)[-1]["count"]) == 400

    path = f"/api/v1/alerts/{alert['id']}"
    assert http.post(f"{path}/snooze", json={"minutes": 5}).json()["state"] == "snoozed"
    assert http.post(f"{path}/acknowledge").json()["state"] == "acknowledged"
    assert http.post(f"{ANN}/discharge").json()["device"] is None
    assert http.get("/api/v1/alerts").json() == []
    assert http.post(f"{path}/acknowledge").status_code == 409


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "words"),
    [
        ("GET", "/sites/oak/residents/nobody", None, 404, "no subject"),
        ("POST", "/alerts/nothing/acknowledge", None, 404, "no alert"),
        ("PUT", "/sites/oak/residents/a b", {}, 422, "a resident id is"),
        ("PUT", "/sites/oak/residents/b", {"name": "B"}, 422, "name"),
        ("PUT", "/sites/oak/residents/b", {"room": "a\nb"}, 422, "one line"),
        ("PUT", "/sites/oak/residents/b", {"room": "\ud800"}, 422, "room"),
        ("PUT", "/sites/oak/residents/b", {"room": "x" * 70_000}, 413, "at most"),
        (
            "PUT",
            "/sites/oak/devices/w/assignment",
            {"resident": "b", "since": "2026-01-01T00:00"},
            422,
            "timezone",
        ),
        ("POST", "/alerts/a/snooze", {"minutes": 1e9}, 422, "minutes"),
    ],
)
def test_a_bad_request_is_told_why(service, method, path, body, status, words):
    content, headers = (
        json.dumps(body) if body is not None else None,
        {"Content-Type": "application/json"},
    )
    response = service.http.request(method, f"/api/v1{path}", content=content, headers=headers)
    assert (response.status_code, words in response.json()["detail"]) == (status, True)


def test_another_web_site_can_neither_read_nor_change(service):
    assert (
        service.http.get("/api/v1/residents", headers={"Host": "evil.example"}).status_code == 403
    )
    for headers in ({"Origin": "http://evil.example"}, {"Sec-Fetch-Site": "same-site"}):
        assert service.http.post("/api/v1/alerts/a/resolve", headers=headers).status_code == 403
    own = {"Origin": service.url}
    assert service.http.post("/api/v1/alerts/a/resolve", headers=own).status_code == 404


def test_openapi_lists_the_routes(service):
    assert "/api/v1/alerts" in service.http.get("/openapi.json").json()["paths"]
