"""All that Grafana is given, as plain JSON values."""

import json
from typing import Any
from urllib.parse import urlsplit

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from dashboards.grafana.operations import operations
from dashboards.grafana.queries import DATASOURCE
from dashboards.grafana.resident import resident
from dashboards.grafana.ward import ward
from stream_scoring.errors import InputError

FOLDER_UID, FOLDER_TITLE = "sleepward", "Sleepward"

Json = dict[str, Any]


def dashboards() -> dict[str, Json]:
    built = {}
    for describe in (ward, resident, operations):
        board = json.loads(json.dumps(describe().build(), cls=JSONEncoder))
        for number, panel in enumerate(board["panels"], 1):
            panel["id"] = number
        for control in (*board["links"], *board["annotations"].get("list", [])):
            del control["placement"]  # the SDK always hides them in a menu
        built[describe.__name__] = board
    return built


def datasource(url: str, database: str, username: str, password: str | None) -> Json:
    """Grafana sends the login as Basic auth, which InfluxDB 1.x, 2.x and 3 all take."""
    login = {"user": username, "secureJsonData": {"password": password}} if password else {}
    return {
        "uid": DATASOURCE.uid,
        "name": "Sleepward",
        "type": DATASOURCE.type_val,
        "access": "proxy",
        "url": url,
        "jsonData": {"version": "InfluxQL", "dbName": database, "httpMode": "GET"},
        **login,
    }


def without_login(url: str, setting: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
    except ValueError:
        raise InputError(f"{setting}: must be an http:// or https:// URL") from None
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
