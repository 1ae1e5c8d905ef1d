"""A recording through real brokers, the real service and real InfluxDB."""

import json
import random
import signal
import time
from datetime import datetime
from itertools import pairwise

import pytest

from ingest.files.reader import read_recording
from ingest.messages.epochs import message_body
from tests.support.servers import brokers_of, is_running, rows_of, sleepward, wait_for
from tests.support.streams import simulated_epochs

TOPIC = "sleepward/oak/w1/epochs"
GOOD = {"start": "2026-03-01T22:15:00Z", "epoch_seconds": 60, "counts": [1]}
BAD = {
    "not JSON": (TOPIC, b"\xff{"),
    "greater than or equal to 0": (TOPIC, GOOD | {"counts": [-1]}),
    "finite": (TOPIC, GOOD | {"counts": [float("nan")]}),
    "no UTC offset": (TOPIC, GOOD | {"start": "2026-03-01T22:15:00"}),
    "clock is not set": (TOPIC, GOOD | {"start": 86_400}),
    "future": (TOPIC, GOOD | {"start": "2190-01-01T00:00:00Z"}),
    "too large": (TOPIC, GOOD | {"counts": [0] * 600_000}),
    "bad id": ("sleepward/oak/w!1/epochs", GOOD),
}


def unix(text):
    return int(datetime.fromisoformat(text).timestamp())


def finals_of(rows):
    return [(unix(row["time"]), row["count"], row["final"], row["rest_final"]) for row in rows]


@pytest.mark.parametrize("broker", ["mosquitto", "embedded"])
def test_a_mangled_stream_gives_the_files_finals(broker, request, serve, influx, test_data):
    path = test_data / "rest-actiwatch/C1025-d470.csv.gz"
    epochs, rng = read_recording(path).epochs, random.Random(7)
    expected = rows_of(sleepward("score", path).stdout)
    # Nulls after the end do what the end of a file does.
    tail = [
        epochs[-1]._replace(time=epochs[-1].time + 60 * n, count=None, off_wrist=None)
        for n in range(1, 130)
    ]
    cuts = [0, *sorted(rng.sample(range(2, len(epochs)), 150)), len(epochs)]
    parts = [epochs[start:end] for start, end in pairwise(cuts)]
    repeats = rng.sample(parts, 30)
    messages = [(TOPIC, message_body(part)) for part in [*parts[1:], *repeats, tail]]
    messages += BAD.values()
    rng.shuffle(messages)
    messages.insert(2, (TOPIC, message_body(parts[0])))

    outside = request.getfixturevalue("mosquitto") if broker == "mosquitto" else None
    config = 'settle_seconds = 8\ntimezone = "Australia/Brisbane"'
    service = serve("--influx", influx.url, broker=outside, config=config)
    service.publish(messages)
    service.wait_for_metric("epochs_stored_total", len(epochs) + len(tail))
    wait_for(lambda: service.metric("messages_rejected_total") >= len(BAD))
    wait_for(lambda: service.metric("epochs_final_total") >= len(epochs))
    wait_for(lambda: service.metric("epochs_duplicate_total") >= sum(map(len, repeats)))

    exported = rows_of(service.run("export", "--subject", "w1").stdout)[: len(epochs)]
    assert finals_of(exported) == finals_of(expected)
    assert [row["final_probability"] for row in exported] == [
        row["final_probability"] for row in expected
    ]
    assert all(row["provisional"] for row in exported)

    def in_influx(measurement):
        rows = influx.query(f"SELECT * FROM {measurement} WHERE time <= {epochs[-1].time}s")
        return rows if len(rows) == len(epochs) else None

    sleep, rest, first = (
        wait_for(lambda m=m: in_influx(m)) for m in ("final", "rest_final", "provisional")
    )
    assert [(row["time"], row["state"]) for row in sleep] == [
        (r[0], r[2]) for r in finals_of(expected)
    ]
    assert [row["rest"] for row in rest] == [
        int(row["rest_final"]) if row["rest_final"] else None for row in expected
    ]
    assert [row["state"] for row in first] == [row["provisional"] for row in exported]
    assert {(row["site"], row["subject"]) for row in sleep} == {("oak", "w1")}

    reasons = [
        letter["reason"] for letter in json.loads(service.run("dead-letters", "--json").stdout)
    ]
    assert all(any(words in reason for reason in reasons) for words in BAD)

    report = json.loads(
        sleepward("report", path, "--json", "--timezone", "Australia/Brisbane").stdout
    )
    nights = service.http.get("/api/v1/sites/oak/residents/w1/nights").json()
    finished = [night for night in nights if night["final"]]
    assert len(finished) >= 6
    assert finished == report["nights"][: len(finished)]
    assert [row["total_sleep_minutes"] for row in influx.query("SELECT * FROM night")] == [
        night["total_sleep_minutes"] for night in finished
    ]


@pytest.fixture
def recording(tmp_path):
    """Ten simulated hours with a gap, then 30 s epochs."""
    first = simulated_epochs(400)
    epochs = first[:100] + first[130:] + simulated_epochs(200, 30, start=first[-1].time + 60)
    path = tmp_path / "recording.csv"
    lines = [
        f"{e.time},{'' if e.count is None else e.count},{int(bool(e.off_wrist))}" for e in epochs
    ]
    path.write_text("\n".join(["time,count,off_wrist", *lines]))
    return path


def test_replay_then_export_prints_what_score_does(serve, recording):
    service = serve("--grace-seconds", "2")
    sleepward("replay", recording, "--mqtt", service.mqtt_url, "--device", "w1")
    service.wait_for_metric("epochs_final_total", 800)
    assert service.run("export", "--subject", "w1").stdout == sleepward("score", recording).stdout

    sleepward(
        "replay",
        recording,
        "--mqtt",
        service.mqtt_url,
        "--device",
        "w1",
        "--site",
        "elm",
        "--speed",
        "30000",
    )
    service.wait_for_metric("epochs_stored_total", 1600)
    assert (
        "use default/w1 or elm/w1" in service.run("export", "--subject", "w1", check=False).stderr
    )
    assert len(rows_of(service.run("export", "--subject", "elm/w1").stdout)) == 800


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_it_stops_cleanly_and_leaves_no_child(serve, how):
    service = serve()
    (broker,) = brokers_of(service)
    assert service.stop(how) == 0
    assert not is_running(broker)
    assert "Traceback" not in service.log


def test_it_is_unhealthy_without_its_broker_and_grace_stands_still(serve, mosquitto):
    service = serve("--grace-seconds", "5", "--scorer", "sadeh", broker=mosquitto)
    service.publish([(TOPIC, GOOD)])
    service.wait_for_metric("epochs_stored_total", 1)
    mosquitto.stop()
    wait_for(lambda: service.http.get("/healthz").status_code == 503)
    finals = service.metric("epochs_final_total")
    time.sleep(7)
    assert service.metric("epochs_final_total") == finals
    mosquitto.start()
    service.wait_for_metric("epochs_final_total", 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--http", "0.0.0.0:0"), "not on loopback, so set http_password"),
        (("--mqtt-listen", "0.0.0.0:0"), "not on loopback, so set mqtt_password"),
        (("--http", "8080"), "must be HOST:PORT"),
        (("--timezone", "Berlin"), "not an IANA zone"),
        (("--scorer", "nope"), "unknown scorer"),
        (("--influx", "nowhere"), "http://HOST:PORT"),
    ],
)
def test_bad_settings_stop_it_with_one_line(tmp_path, flags, message):
    done = sleepward("serve", "--data", tmp_path, *flags, check=False)
    assert done.returncode == 2
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
