"""The provisioning files, and `grafana push` against a stand-in for Grafana's API."""

import base64
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml

from tests.support.grafana import ROOT, board
from tests.support.servers import free_port, sleepward

NAMES = ("ward", "resident", "operations")
SHIPPED = ROOT / "deploy/grafana"
INFLUX = "http://127.0.0.1:8086"  # only passed on to Grafana, never called
TOKEN = {"SLEEPWARD_GRAFANA_TOKEN": "glsa_secret"}
LOGINS = ("Bearer glsa_secret", "Basic " + base64.b64encode(b"admin:p@ss").decode())


class StandIn(BaseHTTPRequestHandler):
    """Keeps objects by uid and, like Grafana, refuses to create one twice."""

    def answer(self):
        length = int(self.headers.get("Content-Length", 0))
        status, reply = self.server.fault or self.route(json.loads(self.rfile.read(length) or "{}"))
        self.send_response(status)
        self.send_header("Content-Type", "text/html" if reply == "<html>" else "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    do_GET = do_POST = do_PUT = answer  # noqa: N815

    def route(self, body):
        if self.headers["Authorization"] not in LOGINS:
            return 401, {"message": "Unauthorized"}
        kept = self.server.kept
        match self.command, self.path.removeprefix("/grafana/api/").split("/"):
            case "GET", ["folders" as kind, uid] | ["datasources" as kind, "uid", uid]:
                return (200, kept[kind, uid]) if (kind, uid) in kept else (404, {})
            case "POST", ["folders" | "datasources" as kind] if (kind, body["uid"]) not in kept:
                kept[kind, body["uid"]] = body
            case "PUT", ["datasources", "uid", uid] if ("datasources", uid) in kept:
                kept["datasources", uid] = body
            case "POST", ["dashboards", "db"] if ("folders", body["folderUid"]) in kept:
                key = "dashboards", body["dashboard"]["uid"]
                if key in kept and not body.get("overwrite"):
                    return 412, {"message": "version-mismatch"}
                kept[key] = body = body["dashboard"]
            case _:
                return 409, {}
        return 200, body

    def log_message(self, *_):
        pass


@pytest.fixture
def grafana():
    with HTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.kept, server.fault = {}, None
        server.url = f"http://127.0.0.1:{server.server_port}/grafana"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def push(url, *flags, **options):
    return sleepward("grafana", "push", "--grafana", url, *flags, **options)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*") if p.is_file()}


def test_the_shipped_files_are_current(tmp_path):
    sleepward("grafana", "files", tmp_path)
    assert contents(tmp_path) == contents(SHIPPED), "run `sleepward grafana files deploy/grafana`"


@pytest.mark.parametrize("name", NAMES)
def test_only_built_in_panels_on_the_provisioned_datasource(name):
    (source,) = yaml.safe_load((SHIPPED / "datasources/sleepward.yaml").read_text())["datasources"]
    taken = []
    for panel in board(name)["panels"]:
        assert panel["type"] in ("stat", "table", "timeseries", "state-timeline", "heatmap")
        for user in (panel, *panel["targets"]):
            assert user["datasource"] == {"type": "influxdb", "uid": source["uid"]}
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        taken += [(x + dx, y + dy) for dx in range(width) for dy in range(height)]
    assert len(taken) == len(set(taken)), "panels overlap"


@pytest.mark.parametrize("name", NAMES)
def test_queries_keep_to_what_influxdb_3_also_has(name):
    targets = [target for panel in board(name)["panels"] for target in panel["targets"]]
    targets += [variable["query"] for variable in board(name)["templating"]["list"]]
    targets += [marks["target"] for marks in board(name)["annotations"].get("list", [])]
    functions = {"count", "last", "max", "non_negative_derivative", "non_negative_difference"}
    for text in (target["query"] for target in targets):
        assert text.count("SELECT") == 1
        assert not re.search(r"\b(SLIMIT|SOFFSET|INTO|SHOW)\b", text)
        assert set(re.findall(r"(\w+)\(", text)) <= functions | {"now", "time", "fill"}
        assert re.search(r"\$timeFilter|time > now\(\) - ", text), "3 Core needs a time bound"
        # A variable anywhere but in an escaped regular expression could change the query.
        assert "$" not in re.sub(r"[=!]~ /\^\$\{\w+:regex\}\$/|\$timeFilter|\$__interval", "", text)


def test_a_second_push_updates_what_the_first_installed(grafana):
    first = push(grafana.url + "/", "--influx", INFLUX, env=TOKEN)
    assert first.stdout.split() == [f"{grafana.url}/d/sleepward-{name}" for name in NAMES]
    grafana.kept["dashboards", "sleepward-ward"]["title"] = "Edited"

    logins = {"SLEEPWARD_GRAFANA_PASSWORD": "p@ss", "SLEEPWARD_GRAFANA_INFLUX_PASSWORD": "read"}
    push(grafana.url, "--influx", INFLUX, env=logins | {"SLEEPWARD_INFLUX_DATABASE": "other"})
    source = grafana.kept.pop(("datasources", "sleepward-influxdb"))
    assert (source["url"], source["jsonData"]["dbName"]) == (INFLUX, "other")
    assert (source["user"], source["secureJsonData"]) == ("grafana", {"password": "read"})
    assert grafana.kept == {
        ("folders", "sleepward"): {"uid": "sleepward", "title": "Sleepward"},
        **{("dashboards", f"sleepward-{name}"): board(name) for name in NAMES},
    }


def test_grafana_is_never_given_the_login_that_writes(grafana):
    own = {"SLEEPWARD_INFLUX": INFLUX.replace("//", "//w:w1@"), "SLEEPWARD_INFLUX_PASSWORD": "w2"}
    done = push(grafana.url.replace("//", "//admin:p%40ss@"), env=own)
    source = grafana.kept["datasources", "sleepward-influxdb"]
    assert source["url"] == INFLUX
    assert not {"user", "secureJsonData"} & source.keys()
    assert "admin" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ((401, {"message": "Invalid API key"}), "check grafana_token"),
        ((403, {"message": "Access denied"}), "Admin role"),
        ((200, "<html>"), "did not come from Grafana"),
        (None, "cannot be reached"),
    ],
)
def test_a_failed_push_names_its_cause(grafana, fault, cause):
    grafana.fault = fault
    url = grafana.url if fault else f"http://127.0.0.1:{free_port()}"
    done = push(url, "--influx", INFLUX, env=TOKEN, check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert "glsa_secret" not in done.stderr
