"""The files that Grafana reads from its provisioning folder when it starts."""

import json
from pathlib import Path

from dashboards.grafana.catalogue import FOLDER_TITLE, FOLDER_UID, dashboards, datasource
from stream_scoring.errors import InputError

_HEADER = "# Written by `sleepward grafana files`. JSON is YAML too.\n"


def files() -> dict[str, str]:
    """Grafana fills in the variables from its own environment, so no file holds a secret."""
    source = datasource(
        "${SLEEPWARD_GRAFANA_INFLUX}",
        "${SLEEPWARD_INFLUX_DATABASE}",
        "${SLEEPWARD_GRAFANA_INFLUX_USERNAME}",
        "$SLEEPWARD_GRAFANA_INFLUX_PASSWORD",  # in braces, a $ in its value would be expanded too
    )
    provider = {
        "name": FOLDER_UID,
        "type": "file",
        "folder": FOLDER_TITLE,
        "folderUid": FOLDER_UID,
        "options": {"path": "/etc/grafana/provisioning/dashboards/sleepward"},
    }
    return {
        "datasources/sleepward.yaml": _HEADER + _text({"apiVersion": 1, "datasources": [source]}),
        "dashboards/sleepward.yaml": _HEADER + _text({"apiVersion": 1, "providers": [provider]}),
        **{
            f"dashboards/sleepward/{name}.json": _text(board)
            for name, board in dashboards().items()
        },
    }


def write_files(folder: Path) -> list[Path]:
    texts = {folder / name: text for name, text in files().items()}
    try:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    return list(texts)


def _text(value: object) -> str:
    return json.dumps(value, indent=2) + "\n"
