"""The part of the public surface that is seen from outside, on a tour of a running service."""

import json
import time
from collections import defaultdict
from contextlib import contextmanager
from datetime import UTC, datetime

import httpx
import paho.mqtt.client as mqtt
from prometheus_client.parser import text_string_to_metric_families

from tests.compatibility.simulated import DAY, PASSWORD, count_at, iso, time_of, write_recording
from tests.compatibility.stored import ANY_TYPE
from tests.compatibility.stored_home import STORED, enrol
from tests.support.servers import rows_of, wait_for

_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", type(None): ANY_TYPE}
_RESIDENT = "/api/v1/sites/{site}/residents/{resident}"
_DAYS = 9
# In minutes: a nap, and a night without data, which is not valid.
_NAP, _LOST = range(3 * DAY + 1000, 3 * DAY + 1060), range(1500, 2000)


def fields_of(value, path="", found=None):
    """Each field's type, by a path such as `nights[].date`."""
    found = {} if found is None else found
    if isinstance(value, dict):
        for key, each in value.items():
            fields_of(each, f"{path}.{key}".lstrip("."), found)
    elif isinstance(value, list):
        for each in value:
            fields_of(each, f"{path}[]", found)
    if path:
        kind = _TYPES.get(type(value), "list" if isinstance(value, list) else "object")
        kinds = {kind, *found.get(path, kind).split(" or ")} - {ANY_TYPE}
        found[path] = " or ".join(sorted(kinds)) or ANY_TYPE
    return found


def columns_of(text):
    """Programs may take columns by their place."""
    return {name: f"column {n}" for n, name in enumerate(text.splitlines()[0].split(","), 1)}


def file_surface(run, folder):
    """`run` takes a command's arguments, and returns what it printed."""
    path = write_recording(folder / "days.csv", "days", 0, _DAYS * DAY, still=_NAP, lost=_LOST)
    scorers = ("--scorer", "cole-kripke", "--rest-scorer", "cole-kripke")
    short = write_recording(folder / "hour.csv", "hour", 0, 60)
    listed = json.loads(run("scorers", "--json"))
    return {
        "scored table": columns_of(run("score", short, *scorers)),
        "report --json": fields_of(json.loads(run("report", path, "--json", *scorers))),
        "scorers --json": {
            path: kind for path, kind in fields_of(listed).items() if "options." not in path
        },
        "scorers": {
            each["name"]: {name: option["default"] for name, option in each["options"].items()}
            for each in listed
        },
    }


def service_surface(run, service, influx, webhook, login):
    with _subscribed(service, login) as published:
        _add_residents(service, login)
        answers = _answers(service)
        wait_for(lambda: "alert.resolved" in _notices(webhook), "the last notice", 60)
        run("alerts", "test", "--site", "tour", "--mqtt", service.mqtt_url)
        wait_for(lambda: len(published) == 3, "each topic", 60)
        wait_for(lambda: influx.query("SELECT * FROM alert WHERE state = 'resolved'"), "points")
    for lag in ("provisional_lag_seconds", "final_lag_seconds"):  # not in every point
        wait_for(lambda lag=lag: influx.query(f"SELECT {lag} FROM service"), lag, 60)
    signed = [name for name in webhook.received[-1].headers if name.startswith("webhook-")]
    return {
        "routes": _routes(service.http.get("/openapi.json").json()),
        "answers": answers,
        "metrics": metrics_of(service.http.get("/metrics").text),
        "accepted messages": {
            kind: _request_fields(schema, schema)
            for kind in ("epochs", "raw")
            for schema in [service.http.get(f"/api/v1/schemas/{kind}").json()]
        },
        "published messages": {topic: fields_of(each[0]) for topic, each in published.items()},
        "webhook": {"headers": dict.fromkeys(signed, "string"), **_notices(webhook)},
        "influxdb": _influx_schema(influx),
    }


@contextmanager
def _subscribed(service, login):
    published, client = defaultdict(list), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    acknowledged = []

    def note(_client, _data, message):
        topic = message.topic.replace("/tour/", "/{site}/").replace("/live/", "/{subject}/")
        published[topic].append(json.loads(message.payload))

    client.username_pw_set(**login)
    client.on_message, client.on_subscribe = note, lambda *_: acknowledged.append(True)
    client.connect("127.0.0.1", service.mqtt_port)
    topics = ("live/state", "live/alerts", "alerts")
    client.subscribe([(f"sleepward/tour/{topic}", 0) for topic in topics])
    client.loop_start()
    try:
        wait_for(lambda: acknowledged, "the subscription", 60)
        yield published
    finally:
        client.disconnect()
        client.loop_stop()


def _add_residents(service, login):
    """One with days enough for a baseline and a rhythm, and one who is live, on a low battery."""
    enrol(service, "tour/days")
    enrol(service, "tour/live", scorer="adaptive", rest_scorer="adaptive")
    counts = [
        None if minute in _LOST else count_at("days", minute) * (minute not in _NAP)
        for minute in range(0, _DAYS * DAY, 2)
    ]
    days = {"start": time_of(0), "epoch_seconds": 120, "counts": counts}
    live = {"start": int(time.time()) // 60 * 60 - 200 * 60, "epoch_seconds": 60, "battery": 5}
    live["counts"] = [count_at("live", minute) for minute in range(600, 800)]
    sent = {"days": days, "live": live}
    service.publish([(f"sleepward/tour/{k}-watch/epochs", v) for k, v in sent.items()], **login)
    wait_for(lambda: _live_alert(service) and service.is_idle(), "the tour's data", 60)


def _live_alert(service):
    alerts = service.http.get("/api/v1/alerts", params={"site": "tour"}).json()
    return next((each["id"] for each in alerts if each["kind"] == "battery_low"), None)


def _answers(service):
    answers = {}
    names = {"site": "tour", "resident": "days", "alert_id": _live_alert(service)}

    def ask(method, route, body=None, *, http=service.http, **other_names):
        answer = http.request(method, route.format(**names | other_names), json=body)
        kind = answer.headers.get("content-type", "").partition(";")[0] if answer.content else ""
        described = answers.setdefault(f"{method} {route} -> {answer.status_code}", {})
        described["content type"] = kind
        if kind == "application/json":
            fields_of(answer.json(), found=described)
        elif kind == "text/csv":
            assert rows_of(answer.text)
            described |= columns_of(answer.text)

    for route in ("residents?site=tour", "devices?site=tour", "alerts?site=tour"):
        ask("GET", f"/api/v1/{route}")
    for resident in ("days", "live", "nobody"):
        ask("GET", _RESIDENT, resident=resident)
    for table, resident in (("nights", "days"), ("rhythms", "days"), ("alerts", "live")):
        for query in ("", "?format=csv"):
            ask("GET", f"{_RESIDENT}/{table}{query}", resident=resident)
    ask("GET", f"{_RESIDENT}/epochs", resident="live")
    ask("PUT", _RESIDENT, {"room": "14", "not_up": False})
    ask("PUT", _RESIDENT, {"room": 14})
    night = {"bed_time": iso(_DAYS * DAY + 60), "get_up_time": iso(_DAYS * DAY + 540)}
    ask("POST", f"{_RESIDENT}/diary", night)
    for action in ("acknowledge", "snooze", "resolve"):
        ask("POST", f"/api/v1/alerts/{{alert_id}}/{action}")
    assignment = "/api/v1/sites/{site}/devices/{device}/assignment"
    ask("PUT", assignment, {"resident": None}, device="days-watch")
    ask("POST", f"{_RESIDENT}/discharge", {"at": datetime.now(UTC).isoformat()}, resident="live")
    ask("GET", "/api/v1/audit?site=tour")
    origin = {"Origin": service.url}  # as a browser sends it
    with httpx.Client(base_url=service.url, headers=origin, timeout=60, verify=False) as nurse:
        ask("GET", "/api/v1/session", http=nurse)
        ask("GET", "/healthz", http=nurse)
        ask("POST", "/api/v1/session", {"name": "nurse", "password": PASSWORD}, http=nurse)
        ask("GET", "/api/v1/session", http=nurse)
        ask("GET", "/api/v1/audit", http=nurse)
        ask("DELETE", "/api/v1/session", http=nurse)
    ask("GET", "/")
    ask("GET", "/healthz")
    return answers


def _notices(webhook):
    notices = [json.loads(each.body) for each in webhook.received]
    return {notice["type"]: fields_of(notice) for notice in notices if notice["site"] == "tour"}


def _routes(openapi):
    routes = {}
    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            parameters = {f"{p['in']} {p['name']}": p for p in operation.get("parameters", ())}
            described = {name: _accepted(p["schema"], openapi) for name, p in parameters.items()}
            required = [name for name, p in parameters.items() if p["required"]]
            if body := operation.get("requestBody"):
                schema = body["content"]["application/json"]["schema"]
                described["body"] = _request_fields(schema, openapi)
                required += ["body"] * body.get("required", False)
            routes[f"{method.upper()} {path}"] = described | {"required": required}
    return routes


def _choices(schema, document):
    if reference := schema.get("$ref"):
        schema = document
        for key in reference.split("/")[1:]:
            schema = schema[key]
    if "anyOf" not in schema:
        return [schema]
    return [found for each in schema["anyOf"] for found in _choices(each, document)]


def _accepted(schema, document):
    """Each type, or each value if there is a list of them, as a key: one more is no break."""
    accepted = {"default": schema["default"]} if schema.get("default") is not None else {}
    for choice in _choices(schema, document):
        accepted |= dict.fromkeys(map(str, choice.get("enum", [choice.get("type")])), "accepted")
    return accepted


def _request_fields(schema, document):
    table = next((each for each in _choices(schema, document) if "properties" in each), {})
    fields = {name: _accepted(each, document) for name, each in table.get("properties", {}).items()}
    return fields | {"required": table.get("required", [])}


def metrics_of(text):
    return {
        family.name + "_total" * (family.type == "counter"): {"type": family.type}
        | {label: "label" for sample in family.samples for label in sample.labels}
        for family in text_string_to_metric_families(text)
        if family.name.startswith("sleepward_")
    }


def _influx_schema(influx):
    """Of the points that this service has made: those from the stored outbox prove nothing."""
    schema = {}
    for name in (row["name"] for row in influx.query("SHOW MEASUREMENTS")):
        written = {
            key
            for where in ("site = 'tour'", f"time > {time_of(STORED + 60)}s")
            for row in influx.query(f'SELECT count(*) FROM "{name}" WHERE {where} GROUP BY *')
            for key, value in row.items()
            if value
        }
        types = defaultdict(list)
        for row in influx.query(f'SHOW FIELD KEYS FROM "{name}"'):
            if f"count_{row['fieldKey']}" in written:
                types[row["fieldKey"]].append(row["fieldType"])
        tags = (row["tagKey"] for row in influx.query(f'SHOW TAG KEYS FROM "{name}"'))
        schema[name] = {tag: "tag" for tag in tags if tag in written}
        schema[name] |= {field: " or ".join(sorted(kinds)) for field, kinds in types.items()}
    return schema
