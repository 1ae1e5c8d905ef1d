"""RR intervals, heart rates and simulated ECGs, from files and from messages."""

import contextlib
import json
import sys
from datetime import UTC, date, datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.files.ecg import Ecg, beat_seconds
from ingest.files.heart import read_heart, uncounted_epochs, with_heart
from ingest.files.options import FileOptions
from ingest.files.reader import read_recording
from stream_scoring.epochs import STATE_NAMES
from stream_scoring.errors import InputError
from tests.support.hearts import simulated_ecg, swinging_intervals
from tests.support.ingestion import parse_message
from tests.support.streams import START

BEGIN = datetime.fromtimestamp(START, UTC).isoformat()
MINUTES = [[770, 830] * 37 + [799], [1000] * 60]
INTERVALS = MINUTES[0] + MINUTES[1]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("heart") / "file"

    def epochs(content, ecg_hz=None, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        heart = read_heart(path, ZoneInfo("Europe/Prague"), FileOptions(**options), ecg_hz)
        return with_heart(uncounted_epochs(heart, 60), heart).epochs

    return epochs


def message(**fields):
    body = {"start": START, "epoch_seconds": 60, "counts": [None, None]} | fields
    return parse_message("sleepward/a/b/epochs", json.dumps(body).encode(), START + 600).epochs


def lines(values):
    return "".join(f"{value}\r\n" for value in values)


@pytest.mark.parametrize(
    "text",
    [
        lines(INTERVALS),
        lines(value / 1000 for value in INTERVALS),
        lines(f"{value / 1000:.3f}".replace(".", ",") for value in INTERVALS),
        "\ufeffNight 1\n\nRR (ms)\n" + lines(INTERVALS),
    ],
    ids=["ms", "seconds", "decimal commas", "titled"],
)
def test_a_list_of_intervals_gives_the_epochs_of_its_message(read, text):
    epochs = read(text, start=BEGIN)
    assert [(e.time, e.heart_rate) for e in epochs] == [(START, 75), (START + 60, 60)]
    assert epochs == message(rr_intervals=MINUTES)


def test_timed_intervals_may_be_unsorted_and_repeated(read):
    ends = START + np.cumsum(INTERVALS) / 1000
    rows = [f"{end:.3f};{value}" for end, value in zip(ends, INTERVALS, strict=True)]
    epochs = read(lines(["Timestamp;RR-interval [ms]", *rows]))
    assert [epoch.features["hrv_rmssd_ms"] for epoch in epochs[:1]] == [60]
    assert read(lines(["time;rr", *rows[::-1], *rows[:50]])) == epochs


def test_heart_rates_are_averaged_without_the_devices_zeros(read):
    rows = [f"{START + at},{rate}" for at, rate in ((0, 60), (20, 0), (40, 66), (130, 70))]
    assert [epoch.heart_rate for epoch in read(lines(["time,hr", *rows]))] == [63, None, 70]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("", {}, "has no column `rr`"),
        ("rr\n800\n810\n", {}, "--start"),
        ("rr\n800\nabc\n", {"start": BEGIN}, "line 3: rr is not a number"),
        ("rr\n800\n-5\n", {"start": BEGIN}, "negative"),
        ("rr\n800\nNaN\n800\n", {"start": BEGIN}, "times of later beats"),
        ("rr\n800\n1e12\n", {"start": BEGIN}, "span more than"),
        ("hr\n60\n61\n", {}, "no column of times"),
        ("ecg\n0.1\n0.2\n", {}, "--ecg-hz 250"),
        ("rr\n800\n", {"ecg_hz": 250}, "does not apply"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


_CELLS = st.sampled_from(["", "0", "0.8", "800", "1e9", "x", BEGIN, "22:00", "1,024", '"'])


@given(
    st.sampled_from(["rr", "time,rr", "time,hr", "date,time,rr,hr", "time,ecg", "800"]),
    st.lists(st.lists(_CELLS, min_size=1, max_size=3).map(",".join), max_size=4),
    st.sampled_from([None, BEGIN]),
)
def test_any_table_is_read_or_refused(read, header, rows, start):
    with contextlib.suppress(InputError):
        assert all(epoch.seconds == 60 for epoch in read(lines([header, *rows]), start=start))


@pytest.mark.parametrize(
    ("intervals", "cause"),
    [
        ([[800]], "rr_intervals has 1 values"),
        ([800, 810], r"rr_intervals\[0\]: .* array"),
        ([[0.8, 0.81], None], "milliseconds, not seconds"),
        ([[-1], []], "greater than or equal to 0"),
        ([[800] * 601, []], "at most 600"),
    ],
)
def test_a_bad_message_is_rejected_with_its_cause(intervals, cause):
    with pytest.raises(InputError, match=cause):
        message(rr_intervals=intervals)


def test_a_message_holds_a_limited_number_of_intervals():
    with pytest.raises(InputError, match="more than 40,000"):
        message(start=START - 86_400, counts=[0] * 81, rr_intervals=[[800] * 500] * 81)


@pytest.mark.parametrize(("rate_hz", "gain"), [(128, 1), (250, 1000), (500, 1)])
def test_the_beats_of_a_simulated_ecg_are_found(rate_hz, gain):
    pytest.importorskip("sleepecg")
    beats = np.cumsum(swinging_intervals(640, 850, [(0.1, 40), (0.25, 20)])) / 1000
    found = beat_seconds(Ecg(gain * simulated_ecg(beats, rate_hz), rate_hz))
    assert found == pytest.approx(beats, abs=1.1 / rate_hz)


def test_an_ecg_gives_the_same_as_a_table_and_as_edf(read):
    pytest.importorskip("sleepecg")
    edfio = pytest.importorskip("edfio")
    samples = simulated_ecg(np.arange(0.4, 181, 0.8), 250)[: 180 * 250].round(3)
    samples[61 * 250 : 119 * 250] = samples[61 * 250]  # an electrode comes off
    edf = edfio.Edf(
        [edfio.EdfSignal(np.zeros(180), 1, label="SpO2", physical_range=(0, 100))],
        recording=edfio.Recording(startdate=date(2026, 3, 1)),
        starttime=time(23, 0),
    )
    with pytest.raises(InputError, match="no signal labelled ECG"):
        read(edf.to_bytes())
    edf.append_signals(edfio.EdfSignal(samples, 250, label="ECG II"))
    start = datetime(2026, 3, 1, 22, tzinfo=UTC)
    for epochs in (read(edf.to_bytes()), read(lines(samples), 250, start=start.isoformat())):
        assert epochs[0].time == start.timestamp()
        assert [e.heart_rate and round(e.heart_rate) for e in epochs] == [75, None, 75]
    for size in (20, 300, 5000):
        with pytest.raises(InputError, match="cut short"):
            read(edf.to_bytes()[:size])


def test_without_the_extra_an_ecg_says_how_to_install_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "sleepecg", None)
    with pytest.raises(InputError, match=r"needs sleepecg.*pip install.*\[ecg\]"):
        read("ecg\n0.1\n0.2\n", 250, start=BEGIN)


def test_a_hypnograms_names_are_read_and_others_are_noted(tmp_path, caplog):
    cells = ["W", "rem", "S1", "n2", "S4", "", "MT", "4"]
    rows = (f"{START + 30 * at},0,{cell}" for at, cell in enumerate(cells))
    (tmp_path / "f").write_text(lines(["time,count,Stage", *rows]))
    labels = read_recording(tmp_path / "f", labels=True).labels["stage"]
    assert [STATE_NAMES[int(label)] for label in labels[:5]] == ["wake", "rem", "n1", "n2", "n3"]
    assert np.isnan(labels[5:]).all()
    assert "2 row(s), from line 8" in caplog.text
