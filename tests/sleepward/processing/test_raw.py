"""Raw acceleration, from messages and from files."""

import io
import json
import random
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ingest.files.options import FileOptions
from ingest.files.reader import read_recording
from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from ingest.messages.fields import json_schema
from ingest.messages.raw import RawMessage, raw_body
from sleepward.reports.plain_table import write_recording
from storage.tables.epochs import read_epochs
from stream_scoring.errors import InputError
from stream_scoring.raw.samples import Samples, whole_epochs
from tests.support.ingestion import parse_message
from tests.support.servers import rows_of, sleepward
from tests.support.streams import START

TOPIC = "sleepward/oak/w1/raw"
FIRST = START - 3600 + 7


def simulated(rate_hz=25, seconds=300, axes=3, start=FIRST):
    rng, size = np.random.default_rng(3), round(rate_hz * seconds)
    moving = (np.arange(size) / rate_hz % 150 < 40)[:, None]
    values = rng.normal(0, 0.3, (size, axes)) * moving + [0, 0.6, 0.8, 0, 0, 0][:axes]
    return Samples(start, rate_hz, values.round(4))


def chunks(samples, rng):
    first = 0
    while first < len(samples.values):
        size = rng.choice([9, 40, 333, 2000])
        start = round(samples.start + first / samples.rate_hz, 3)
        yield Samples(start, samples.rate_hz, samples.values[first : first + size])
        first += size


def send(ward, *parts):
    for part in parts:
        ward.deliver([Delivery(TOPIC, json.dumps(raw_body(part, 30)).encode(), 0)])


def stored(ward):
    return ward.do(lambda tx, subject: read_epochs(tx.db, subject.key, 0), "w1")


def same(epochs, expected):
    assert [epoch[:3] for epoch in epochs] == [epoch[:3] for epoch in expected]
    for epoch, other in zip(epochs, expected, strict=True):
        assert {name: epoch.features[name] for name in other.features} == pytest.approx(
            other.features, rel=1e-6
        )


@pytest.mark.parametrize(
    ("rate_hz", "axes", "late"), [(25, 3, 0), (30, 6, 0.4167), (12.5, 3, 0.04)]
)
def test_any_chunking_order_or_restart_gives_the_files_epochs(new_ward, rate_hz, axes, late):
    ward, rng = new_ward(settle_seconds=60), random.Random(1)
    samples = simulated(rate_hz, 301, axes, round(FIRST + late, 3))
    parts = list(chunks(samples, rng))
    parts += rng.sample(list(chunks(samples, rng)), 2)
    rng.shuffle(parts)
    send(ward, *parts[:4], min(parts, key=lambda part: part.start))
    ward.wait(1)
    for part in parts[4:]:
        ward.restart()
        send(ward, part)
    same(stored(ward), list(whole_epochs(samples, 30))[:10])


def test_an_epoch_comes_with_its_last_sample_and_stillness_adds_up(ward):
    start, rate, values = simulated()
    send(ward, Samples(start, rate, values[:2999]))
    assert len(stored(ward)) == 3
    send(ward, Samples(start + 2999 / rate, rate, values[2999:3000]))
    assert stored(ward)[3].features["seconds_since_movement"] == pytest.approx(80, abs=1)


def test_a_wavering_clock_holds_nothing_up_and_a_lost_message_only_its_own_epoch(ward):
    start, rate, values = simulated()
    for second in range(0, 300, 5):
        if second != 160:
            wobble = (0, 0.08, -0.08)[second % 3]
            send(ward, Samples(start + second + wobble, rate, values[second * rate :][: 5 * rate]))
    times = [start + 30 * number for number in range(10)]
    assert [epoch.time for epoch in stored(ward)][:8] == times[:5] + times[6:9]
    ward.wait(6 * 60)
    assert [epoch.time for epoch in stored(ward)][:10] == times
    assert stored(ward)[5].count > 0
    with ward.context.read() as tx:
        assert tx.db.execute("SELECT count(*) FROM raw_epochs").fetchone() == (0,)


def test_a_rate_that_wavers_loses_no_samples(ward):
    start, _, values = simulated()
    for number in range(19):
        send(
            ward,
            Samples(
                start + 10 * number, (25, 25.01, 24.99)[number % 3], values[250 * number :][:250]
            ),
        )
    expected = list(whole_epochs(simulated(), 30))[:6]
    assert [e.count for e in stored(ward)] == pytest.approx([e.count for e in expected], rel=0.05)


def test_a_repeat_does_not_prolong_an_epochs_grace(ward):
    start, rate, values = simulated()
    first = Samples(start, rate, values[:600])
    send(ward, first, Samples(start + 30, rate, values[750:]))
    ward.wait(5)
    send(ward, first)
    ward.wait(355)
    assert ward.rows("w1")[0].time == start


GOOD = {"start": FIRST, "sample_rate_hz": 25, "x": [0, None], "y": [0, 0], "z": [1, -1.5]}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"x": [0]}, "different numbers of samples"),
        ({"gx": [0, 0]}, "all of gx, gy and gz"),
        ({"z": [980, 981]}, "less than or equal to 64"),
        ({"z": [float("nan"), 1]}, "finite"),
        ({"x": [0] * 30_001}, "at most 30000"),
        ({"sample_rate_hz": 1}, "sample_rate_hz"),
        ({"start": 5}, "clock is not set"),
    ],
)
def test_a_bad_raw_message_is_rejected_with_its_reason(changes, reason):
    with pytest.raises(InputError, match=reason):
        parse_message(TOPIC, json.dumps(GOOD | changes).encode(), START)


def test_the_published_raw_schema_is_current(pytestconfig):
    published = (pytestconfig.rootpath / "docs/raw.schema.json").read_text()
    assert json.loads(published) == json_schema(RawMessage)


def as_csv(path, header, stamp, unit=1, mark=","):
    start, rate, values = simulated(seconds=90)
    lines = [header]
    for index, row in enumerate(values * unit):
        cells = [stamp(start + index / rate), *(f"{value:.8g}" for value in row)]
        lines.append(",".join(cells) if mark == "," else ";".join(cells).replace(".", ","))
    path.write_text("\n".join(lines))
    return path


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


@pytest.mark.parametrize(
    ("header", "stamp", "unit", "mark", "options"),
    [
        ("time,x,y,z", iso, 1, ",", {}),
        ("time,x,y,z\nUTC,g,g,g", iso, 1, ",", {}),
        ("Timestamp,Accelerometer X,Accelerometer Y,Accelerometer Z", str, 9.80665, ",", {}),
        ("ts,acc_x,acc_y,acc_z", lambda time: str(round(time * 1000)), 1000, ",", {}),
        ("Zeit;X;Y;Z", lambda time: iso(time + 3600)[:-6], 1, ";", {}),
        ("time,x,y,z", lambda time: f"{time - FIRST:.2f}", 1, ",", {"start": iso(FIRST)}),
    ],
)
def test_raw_tables_as_people_save_them(tmp_path, header, stamp, unit, mark, options):
    path = as_csv(tmp_path / "raw.csv", header, stamp, unit, mark)
    recording = read_recording(path, ZoneInfo("Europe/Berlin"), FileOptions(**options))
    same(recording.epochs, list(whole_epochs(simulated(seconds=90), 30)))
    assert recording.samples.start == FIRST


@pytest.mark.parametrize(
    ("stamp", "unit", "message"),
    [
        (lambda time: iso(int(time)), 1, "without fractions of a second"),
        (lambda time: f"{time - FIRST:.2f}", 1, "--start"),
        (lambda time: str(FIRST + (time - FIRST) * 25), 1, "needs 10 to 400"),
        (lambda time: str(time + 1e7 * (time > FIRST + 80)), 1, "limit of 300,000 epochs"),
        (iso, 64, "shows gravity as 64"),
    ],
)
def test_a_raw_table_that_cannot_be_read_says_why(tmp_path, stamp, unit, message):
    with pytest.raises(InputError, match=message):
        read_recording(as_csv(tmp_path / "raw.csv", "time,x,y,z", stamp, unit))


@pytest.mark.parametrize("cut", [8, 100, -5, None])
def test_a_foreign_or_truncated_numpy_file_is_one_clear_line(tmp_path, cut):
    np.save(buffer := io.BytesIO(), np.arange(50))
    (tmp_path / "a.npy").write_bytes(buffer.getvalue()[:cut])
    with pytest.raises(InputError, match="NumPy file without the fields"):
        read_recording(tmp_path / "a.npy")


def test_features_survive_conversion_and_the_epochs_message(tmp_path):
    recording = read_recording(as_csv(tmp_path / "raw.csv", "time,x,y,z", iso))
    with (tmp_path / "plain.csv").open("w") as file:
        write_recording(recording, None, file)
    assert read_recording(tmp_path / "plain.csv").epochs == recording.epochs
    payload = json.dumps(message_body(recording.epochs)).encode()
    assert parse_message("sleepward/a/b/epochs", payload, START).epochs == recording.epochs


def test_a_real_night_over_mqtt_gives_the_finals_of_its_file(serve, test_data):
    path, zone = test_data / "psg-patients-raw/p15b.npy", ("--timezone", "Europe/Berlin")
    expected = sleepward("score", path, *zone).stdout
    service = serve(*zone)
    sleepward("replay", path, "--mqtt", service.mqtt_url, "--device", "w1", *zone)
    service.wait_for_metric("epochs_stored_total", len(rows_of(expected)))
    # The last two hours at most wait for what would follow.
    exported = rows_of(service.run("export", "--subject", "w1").stdout)
    assert exported[:-240] == rows_of(expected)[:-240] != []

    prepared = read_recording(test_data / "psg-patients/p15b.csv.gz")
    assert (
        rows_of(expected)[0]["time"]
        == datetime.fromtimestamp(prepared.time[0], ZoneInfo(zone[1])).isoformat()
    )
    counts = [float(row["count"]) for row in rows_of(expected)[: len(prepared.epochs)]]
    assert np.corrcoef(counts, prepared.count)[0, 1] > 0.95
