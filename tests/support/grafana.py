"""Shows a dashboard as Grafana would, without the Grafana server.

Interpolation and the shape of the frames are written here, after Grafana's InfluxDB datasource.
From the frames on, it is Grafana's own library, run by tests/dashboards/grafana_data/draw.cjs.
"""

import json
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

ROOT = Path(__file__).parents[2]
BOARDS = ROOT / "deploy/grafana/dashboards/sleepward"
_LIBRARY = ROOT / "tests/dashboards/grafana_data"
_HTTP = httpx.Client(timeout=60)
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
# The steps to which Grafana rounds an interval, each with the length below which it is chosen.
_INTERVALS = {15: 10, 25: 20, 45: 30, 90: 60, 210: 120, 450: 300, 750: 600, 1050: 900}


def board(name):
    return json.loads((BOARDS / f"{name}.json").read_text())


@contextmanager
def grafana_library(version):
    assert (_LIBRARY / "node_modules").is_dir(), "`make test` installs Grafana's library"
    command = [Path(sys.executable).with_name("node"), _LIBRARY / "draw.cjs", version]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as node:

        def ask(**request):
            node.stdin.write(json.dumps(request).encode() + b"\n")
            node.stdin.flush()
            return json.loads(node.stdout.readline())

        yield ask


def table_page(out):
    """The address of a page with Grafana's table component, which has `drawTable(request)`."""
    folder = _LIBRARY.with_name("grafana_ui")
    if not (folder / "node_modules").is_dir():
        pytest.skip("`make grafana-ui` installs Grafana's drawing code (600 MB)")
    bundler = [Path(sys.executable).with_name("node"), folder / "node_modules/esbuild/bin/esbuild"]
    options = ["--bundle", "--define:global=window", "--external:monaco-editor", f"--outdir={out}"]
    subprocess.run([*bundler, folder / "table.js", *options, "--log-level=error"], check=True)
    (out / "table.html").write_text(
        '<!doctype html><meta charset="utf-8"><link rel="stylesheet" href="table.css">'
        '<body><script src="table.js"></script>'
    )
    return (out / "table.html").as_uri()


def _seconds(text):
    return int(text[:-1]) * _UNIT_SECONDS[text[-1]]


class Screen:
    """A dashboard as seen at the Unix time `now`. A variable left out is set to All."""

    def __init__(self, name, library, influx, now, zone, since=None, **variables):
        self.board, self.library, self._influx = board(name), library, influx
        self.now, self._zone, self._variables = now, zone, variables
        self._since = since or self.board["time"]["from"].removeprefix("now-")

    def draw(self, title):
        """A stat's texts, or else frames: lists of fields with name, values, texts and links."""
        return self.library(**self.request(title))

    def request(self, title):
        """A panel, with the frames that its queries give."""
        (panel,) = [panel for panel in self.board["panels"] if panel["title"] == title]
        seconds = _seconds(panel.get("timeFrom", self._since))
        wanted = seconds / panel.get("maxDataPoints", 1000)
        rounded = next((step for limit, step in _INTERVALS.items() if wanted < limit), 1200)
        interval = max(rounded, _seconds(panel.get("interval", "1s")))
        frames = [f for target in panel["targets"] for f in self._frames(target, seconds, interval)]
        span = {"from": (self.now - seconds) * 1000, "to": self.now * 1000}
        return {"panel": panel, "frames": frames, "timeZone": self._zone, **span}

    def table(self, title, part="texts"):
        frames = self.draw(title)
        assert len(frames) <= 1, "a table shows only one frame"
        columns = {field["name"]: field[part] for frame in frames for field in frame if field[part]}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def lines(self, title, part="values"):
        """Each row or line by name, as a mapping from its first field to its value, or None."""
        return {
            field["name"]: {
                x: None if value is None else shown
                for x, value, shown in zip(
                    axis["values"], field["values"], field[part], strict=True
                )
            }
            for axis, *fields in self.draw(title)
            for field in fields
        }

    def choices(self, name):
        """A picker's values, with their texts."""
        variable = self._variable(name)
        frames = self._frames(variable["query"])
        values = [value for frame in frames for value in frame["fields"][1]["values"]]
        return dict(self.library(regex=variable["regex"], values=values))

    def marks(self, name):
        """The annotations' times and texts."""
        (annotation,) = [each for each in self.board["annotations"]["list"] if each["name"] == name]
        target = annotation["target"]
        assert target["fromAnnotations"]
        (frame,) = [f for f in self._frames(target) if target["textColumn"] in f["name"]]
        return list(zip(*(field["values"] for field in frame["fields"]), strict=True))

    def _variable(self, name):
        return next(each for each in self.board["templating"]["list"] if each["name"] == name)

    def _as_regex(self, match):
        value = self._variables.get(match[1])
        if value is None:
            return self._variable(match[1])["allValue"]
        values = [value] if isinstance(value, str) else value
        escaped = [re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", each) for each in values]
        return escaped[0] if len(escaped) == 1 else f"({'|'.join(escaped)})"

    def _frames(self, target, seconds=None, interval=None):
        start, end = (self.now - (seconds or _seconds(self._since))) * 1000, self.now * 1000
        text = re.sub(r"\$\{(\w+):regex\}", self._as_regex, target["query"])
        text = text.replace("$timeFilter", f"time >= {start}ms and time <= {end}ms")
        # InfluxDB's clock is stopped too, so that a test can look at the screen hours later.
        text = text.replace("$__interval", f"{interval}s").replace("now()", f"{end}ms")
        parameters = {"db": "sleepward", "epoch": "ms", "q": text}
        response = _HTTP.get(f"{self._influx.url}/query", params=parameters)
        (result,) = response.raise_for_status().json()["results"]
        assert "error" not in result, (text, result)
        shape = _table if target.get("resultFormat") == "table" else _time_series
        return [f | {"refId": target["refId"]} for f in shape(result.get("series", []), target)]


def _field(name, values, shown_as=None):
    first = next((value for value in values if value is not None), 0)
    kind = {str: "string", bool: "boolean"}.get(type(first), "number")
    config = {"displayNameFromDS": shown_as or name}
    return {"name": name, "type": kind, "values": values, "config": config}


def _times(rows):
    return {"name": "Time", "type": "time", "values": [row[0] for row in rows], "config": {}}


def _table(all_series, _target):
    if not all_series:
        return
    first = all_series[0]
    rows = [row for series in all_series for row in series["values"]]
    tags = [
        _field(tag, [series["tags"][tag] for series in all_series for _ in series["values"]])
        for tag in first.get("tags", {})
    ]
    columns = [_field(name, [row[at] for row in rows]) for at, name in enumerate(first["columns"])]
    yield {"name": first["name"], "fields": [_times(rows), *tags, *columns[1:]]}


def _time_series(all_series, target):
    for series in all_series:
        for at, column in enumerate(series["columns"][1:], 1):
            name = target.get("alias", "").replace("$col", column) or f"{series['name']}.{column}"
            values = _field("Value", [row[at] for row in series["values"]], name)
            yield {"name": name, "fields": [_times(series["values"]), values]}
