"""Vendors' own files. Lengths and totals were summed from their columns with awk and csv."""

import csv
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ingest.files.reader import read_recording
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import State
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import score_recording

UTC = ZoneInfo("UTC")
# A start without an offset is read with --timezone UTC.
EXPORTS = {
    "ActiGraph13.csv": ("2013-08-26T09:00", 15, 990, 50_980),
    "ActiGraph13_timestamps_headers.csv": ("2017-09-12T15:00Z", 1, 1000, 54_340),
    "Example_Data_Bedtime.csv": ("2018-02-15T08:00-08:00", 120, 24_712, 6_180_381),
    "GT3XPlus-RawData-Day01-ColeKripke.csv": ("2012-06-27T10:54", 60, 1500, 470_640),
    "GT3XPlus-RawData-Day01-Sadeh.csv": ("2012-06-27T10:54", 60, 1500, 470_640),
    "GT3XPlus-RawData-Day01.agd": ("2012-06-27T10:54", 10, 8999, 470_640),
    "GT3XPlus-RawData-Day01.csv": ("2012-06-27T10:54Z", 10, 8999, 470_640),
    "actiware-spectrum.csv": ("2016-09-06T14:52+10:00", 60, 10_260, 2_005_544),
    "acttrust.txt": ("2021-04-24T04:14:25", 60, 1441, 2_724_121),
    "example_01.AWD": ("1918-01-23T13:58", 60, 18_401, 2_596_555),
    "test_sample.mtn": ("2018-05-23T17:30", 5, 5978, 109_065),
    "test_sample_aw4.AWD": ("2011-02-22T12:00", 60, 31_854, 12_564_915),
    "test_sample_awl.AWD": ("1996-11-10T16:22", 60, 12_774, 2_428_861),
    "test_sample_aws.AWD": ("1999-01-14T15:07", 60, 1521, 66_375),
    "test_sample_rpx_eng.csv": ("2015-07-04T09:45+01:00", 30, 20_160, 3_780_329),
    "test_sample_rpx_fr.csv": ("2015-02-04T11:45+01:00", 60, 11_581, 210_821),
    "test_sample_rpx_ger_with_light.csv": ("2019-09-19T14:00+01:00", 30, 20_160, 1_097_936),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_start_length_and_total(test_data, name):
    written, seconds, length, total = EXPORTS[name]
    start = datetime.fromisoformat(written)
    recording = read_recording(test_data / "exports" / name, None if start.tzinfo else UTC)
    assert recording.time[0] == start.replace(tzinfo=start.tzinfo or UTC).timestamp()
    assert {epoch.seconds for epoch in recording.epochs} == {seconds}
    assert (len(recording.epochs), np.nansum(recording.count)) == (length, total)


@pytest.mark.parametrize("name", ["Choi-periods", "sleep-periods"])
def test_tables_of_periods_are_not_recordings(test_data, name):
    with pytest.raises(InputError, match="not a known device's file"):
        read_recording(test_data / "exports" / f"GT3XPlus-RawData-Day01-{name}.csv")


def test_totals_agree_with_actiwares_own_statistics(test_data):
    """Its clock ran through the start of daylight saving without a change."""
    path = test_data / "exports" / "Example_Data_Bedtime.csv"
    recording = read_recording(path, ZoneInfo("America/Los_Angeles"))
    with path.open(encoding="utf-8-sig") as file:
        days = [row for row in csv.reader(file) if row[:1] == ["DAILY"] and "NaN" not in row[:12]]
    assert len(days) > 25
    for day in days:
        start, end = (
            datetime.strptime(
                f"{day[at]} {day[at + 1]} -0800", "%Y-%m-%d %I:%M:%S %p %z"
            ).timestamp()
            for at in (2, 4)
        )
        within = (recording.time >= start) & (recording.time < end)
        assert np.nansum(recording.count[within]) == float(day[7])


@pytest.mark.parametrize(
    "name",
    ["test_sample_rpx_eng.csv", "test_sample_rpx_ger_with_light.csv", "Example_Data_Bedtime.csv"],
)
def test_oakley_matches_actiwares_sleep_wake_column(test_data, name):
    recording = read_recording(test_data / "exports" / name, labels=True)
    final = score_recording(recording, Scoring("oakley:threshold=40", "oakley")).final[0]
    theirs = recording.labels["vendor_sleep"]
    compared = ~np.isnan(theirs)
    assert compared.sum() > 15_000
    assert ((final[compared] == State.SLEEP) == theirs[compared]).all()
