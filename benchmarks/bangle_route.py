"""Agreement with polysomnography along the whole Bangle.js route, beside the prepared counts'.

pip install TheengsGateway
python -m benchmarks.bangle_route DATA

The app runs under Node on every eighth sample of each night. Theengs Gateway is handed 70% of its
packets, and publishes them to `sleepward serve` on the locked embedded broker.
"""

import json
import random
import sys
import tempfile
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from sklearn.metrics import cohen_kappa_score

from benchmarks.bangle_watch import RATE_HZ, Advertised, run_watch
from ingest.files.reader import read_recording
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import State, Track
from stream_scoring.offline.recording import Recording, score_recording
from tests.support.servers import Service, rows_of, wait_for

KEY = "a key for the benchmark"
LOST = 0.3
# The nights pass in seconds, so the time of hearing cannot be that of arrival. It travels as the
# advertisement's name, which the gateway passes on.
CONFIG = f"""
settle_seconds = 0
grace_seconds = {{grace_seconds}}
[sources.ble]
preset = "theengs"
site = "lab"
decoder = "bangle"
key = "{KEY}"
time = "name"
"""


class Night(NamedTuple):
    mac: str
    start: int  # a whole minute, at which the first sample is taken to lie
    prepared: Recording
    packets: list[Advertised]


def record_night(data: Path, name: str, number: int) -> Night:
    """Every other watch has a clock that was never set."""
    prepared = read_recording(data / f"psg-patients/{name}.csv.gz", labels=True)
    raw = read_recording(data / f"psg-patients-raw/{name}.npy", ZoneInfo("Europe/Berlin")).samples
    mac, start = f"c411223344{number:02x}", prepared.epochs[0].time // 60 * 60
    samples = raw.values[:: round(raw.rate_hz / RATE_HZ), :3]
    advertised = run_watch(samples, KEY, mac, clock=0 if number % 2 else start)
    return Night(mac, start, prepared, [each for each in advertised if each.data])


def heard(night: Night):
    """A lost packet is lost for all the ten seconds in which the watch repeats it."""
    chance = random.Random(night.mac)
    for second, data, _ in night.packets:
        if chance.random() >= LOST:
            yield night.mac, night.start + second + 10 * chance.random(), data


def through_theengs(service: Service, login: dict[str, str], advertisements) -> None:
    from bleak.backends.device import BLEDevice
    from bleak.backends.scanner import AdvertisementData
    from TheengsGateway.ble_gateway import Gateway
    from TheengsGateway.config import DEFAULT_CONFIG

    own = {"host": "127.0.0.1", "port": service.mqtt_port, "discovery_device_name": "hall"}
    own |= {"user": login["username"], "pass": login["password"], "discovery": 0}
    gateway = Gateway(DEFAULT_CONFIG | own)
    gateway.connect_mqtt()
    gateway.client.loop_start()
    wait_for(gateway.client.is_connected)
    for mac, heard_at, data in advertisements:
        makers = {int.from_bytes(data[5:7], "little"): data[7:]}
        gateway.detection_callback(
            BLEDevice(bytes.fromhex(mac).hex(":").upper(), None, None),
            AdvertisementData(f"{heard_at:.3f}", makers, {}, [], None, -70, ()),
        )
    # Once the broker has acknowledged this, it has everything before it.
    gateway.client.publish(DEFAULT_CONFIG["lwt_topic"], "offline", qos=1).wait_for_publish()
    gateway.client.disconnect()
    gateway.client.loop_stop()


def scored_by_route(folder: Path, nights: list[Night], gateway, grace_seconds: int):
    """For each night, the service's rows by their minute in it."""
    service = Service(folder, config=CONFIG.format(grace_seconds=grace_seconds))
    added = service.run("credentials", "add", "gateway", "lab", "a", "--client-id=hall", "--json")
    login = {name: json.loads(added.stdout)[0][name] for name in ("username", "password")}
    with service:
        wait_for(lambda: service.http.get("/healthz").json()["status"] == "ok", "the source")
        for night in nights:
            gateway(service, login, heard(night))

        def final_rows(night):
            span = {"start": night.start, "end": night.start + 86_400}
            table = service.http.get(f"/api/v1/sites/lab/residents/{night.mac}/epochs", params=span)
            rows = rows_of(table.text) if table.is_success and service.is_idle() else []
            return rows if rows and all(row["final"] for row in rows) else None

        tables = [wait_for(lambda n=night: final_rows(n), "finals", 900) for night in nights]
    return [
        {(datetime.fromisoformat(row["time"]).timestamp() - night.start) / 60: row for row in rows}
        for night, rows in zip(nights, tables, strict=True)
    ]


def kappas(nights: list[Night], tables) -> tuple[float, float, int]:
    """By the route and from the prepared counts, over the same labelled half minutes.

    A minute that never arrived counts as wake.
    """
    labels, by_route, prepared = [], [], []
    for night, rows in zip(nights, tables, strict=True):
        sleep = night.prepared.labels["sleep"]
        known = np.flatnonzero(~np.isnan(sleep))
        finals = score_recording(night.prepared, Scoring(None, None)).final[Track.SLEEP]
        labels.extend(sleep[known] == 1)
        prepared.extend(finals[known] == State.SLEEP)
        by_route.extend(rows.get(each // 2, {}).get("final") == "sleep" for each in known.tolist())
    return cohen_kappa_score(labels, by_route), cohen_kappa_score(labels, prepared), len(labels)


def main(data: Path) -> None:
    nights = []
    for number, path in enumerate(sorted((data / "psg-patients-raw").glob("*.npy"))):
        print(path.name, file=sys.stderr)
        nights.append(record_night(data, path.stem, number))
    with tempfile.TemporaryDirectory() as folder:
        tables = scored_by_route(Path(folder), nights, through_theengs, grace_seconds=20)
    counted = sum(int(night.packets[-1].second // 60) for night in nights)
    stored = sum(row["count"] != "" for rows in tables for row in rows.values())
    by_route, prepared, epochs = kappas(nights, tables)
    print(f"{stored:,} of {counted:,} minutes arrived, with {LOST:.0%} of the packets lost")
    print(f"kappa over {epochs:,} epochs: {by_route:.3f} by the route, {prepared:.3f} prepared")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
