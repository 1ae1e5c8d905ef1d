"""`sleepward.read` and `sleepward.report`."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import sleepward
from sleepward.cli import app
from tests.support import device_files as files

ZONE = "Europe/Berlin"
# Nine days around the start of summer time. Still from 23:00 to 07:00 and for a nap at 14:00.
TIMES = pd.date_range("2026-03-24 12:00", "2026-04-02 11:59", freq="min", tz=ZONE, name="time")
RANDOM = np.random.default_rng(1)
RESTS = (TIMES.hour >= 23) | (TIMES.hour < 7) | (TIMES.hour == 14)
TWITCHES = RANDOM.integers(5, 40, len(TIMES)) * (RANDOM.random(len(TIMES)) < 0.1)
COUNTS = pd.Series(np.where(RESTS, TWITCHES, RANDOM.integers(100, 600, len(TIMES))), TIMES, float)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "recording.csv"
    COUNTS.rename("count").to_csv(path)
    return path


@pytest.fixture(scope="module")
def found():
    return sleepward.report(COUNTS)


def printed(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_read_gives_the_table_that_convert_prints(tmp_path):
    (path := tmp_path / "a").write_text(files.actiware([None, *files.made_up_counts()]))
    frame = sleepward.read(str(path), labels=True)
    table = pd.read_csv(io.StringIO(printed("convert", path, "--labels")), index_col="time")
    assert [time.isoformat() for time in frame.index] == table.index.tolist()
    assert frame.columns.tolist() == table.columns.tolist()
    np.testing.assert_equal(frame.astype(float).to_numpy(), table.to_numpy())
    assert frame["off_wrist"].dtype == "boolean"
    assert sleepward.score(frame["count"]).index.equals(frame.index)


def test_read_takes_converts_options(tmp_path):
    (path := tmp_path / "a").write_bytes(files.agd([12] * 3))
    frame = sleepward.read(path, timezone=ZONE, count_column="vm")
    assert (frame["count"].tolist(), str(frame.index.tz)) == ([13] * 3, ZONE)
    with pytest.raises(TypeError, match="count_column"):
        sleepward.read(path, column="vm")
    for options, cause in (({"timezone": "Mars"}, "not a time zone"), ({"clock": "x"}, "one of")):
        with pytest.raises(sleepward.InputError, match=cause):
            sleepward.read(path, **options)


def test_report_gives_the_commands_nights_and_rhythms(path, found):
    command = json.loads(printed("report", path, "--json"))
    for name in ("nights", "rhythms"):
        table = getattr(found, name)
        assert table.index.strftime("%F").tolist() == [row["date"] for row in command[name]] != []
    for name in ("bed_time", "get_up_time"):
        assert [at.isoformat() for at in found.nights[name]] == [n[name] for n in command["nights"]]
    assert found.nights.total_sleep_minutes.tolist() == [
        night["total_sleep_minutes"] for night in command["nights"]
    ]
    assert found.summary["waso_minutes"] == command["averages"]["waso_minutes"]
    assert (
        found.naps.groupby("date").size().to_dict() == found.nights.naps[lambda n: n > 0].to_dict()
    )
    assert found.states["sleep"].tolist() == sleepward.score(COUNTS).tolist()


def test_a_file_with_changing_offsets_keeps_its_local_time(path, found):
    frame = sleepward.read(path)
    assert set(frame["utc_offset_seconds"]) == {3600, 7200}
    pd.testing.assert_series_equal(sleepward.report(frame).summary, found.summary)


def test_the_summary_measures_the_whole_recording(found):
    hourly = COUNTS.mask(found.states["sleep"] == "off_wrist").resample("h").mean()
    stability = hourly.groupby(hourly.index.hour).transform("mean").var() / hourly.var()
    variability = (hourly.diff() ** 2).mean() / hourly.var(ddof=0)
    assert found.summary["days"] == 8.96
    assert found.summary["interdaily_stability"] == pytest.approx(stability, abs=1e-4)
    assert found.summary["intradaily_variability"] == pytest.approx(variability, abs=1e-4)


def test_a_diary_and_a_naive_index(tmp_path):
    (diary := tmp_path / "diary").write_text("date,bed,getup\n24.03.2026,22:40,07:10")
    counts = COUNTS[:1500].tz_localize(None)
    nights = sleepward.report(counts, timezone=ZONE, diary=diary).nights
    assert nights.loc["2026-03-24", "bed_time"] == pd.Timestamp("2026-03-24 22:40", tz=ZONE)


def test_a_short_recording_gives_empty_tables_with_their_columns():
    short = sleepward.report(COUNTS[:5])
    assert short.nights[short.nights.valid].total_sleep_minutes.empty
    assert short.naps.empty
    assert short.alerts.raised_at.dt.hour.empty
    assert np.isnan(short.summary["interdaily_stability"])


@pytest.mark.parametrize(
    ("recording", "cause"),
    [
        ([1, 2], "give a file, a Series"),
        (pd.Series([1, 2]), "DatetimeIndex"),
        (COUNTS[:5].tz_localize(None), "no time zone"),
        (-COUNTS[:5], "from 0 to"),
        (COUNTS[:5].map("{} steps".format), "must hold numbers"),
        (COUNTS[:500:5], "300 s apart"),
    ],
)
def test_a_bad_recording_names_its_fault(recording, cause):
    with pytest.raises(sleepward.InputError, match=cause):
        sleepward.report(recording)


def test_without_pandas_the_message_says_so(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        sleepward.read(path)
