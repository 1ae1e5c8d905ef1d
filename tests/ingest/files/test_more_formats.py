"""Actical, CentrePoint, EmbracePlus, Fitabase and Gadgetbridge."""

from datetime import datetime

import pytest

from stream_scoring.errors import InputError
from tests.support import device_files as files
from tests.support.device_files import MORE_FORMATS, NAME, made_up_counts, unix_timed

COUNTS = made_up_counts()
FIRST = int(datetime.fromisoformat("2026-03-04T23:50:00+01:00").timestamp())


def rows(recording):
    return [(epoch.time, epoch.count) for epoch in recording.epochs]


@pytest.mark.parametrize("name", MORE_FORMATS)
def test_each_is_known_by_its_content(read, name):
    content = MORE_FORMATS[name](COUNTS)
    assert rows(read(content)) == unix_timed(COUNTS)
    for option in ("count_column", "time_column"):
        with pytest.raises(InputError, match="'wobble'"):
            read(content, **{option: "wobble"})


def test_acticals_marker_and_epochs_shorter_than_its_times_show(read):
    recording = read(files.actical(COUNTS, seconds=15))
    assert rows(recording) == unix_timed(COUNTS, seconds=15)
    assert [epoch.marker for epoch in recording.epochs[:4]] == [0, 0, 1, 0]


def test_acticals_intensity_class_is_never_the_count(read):
    text = "\n".join(",".join(line.split(",")[::-1]) for line in files.actical(COUNTS).splitlines())
    assert rows(read(text)) == unix_timed(COUNTS)


def test_centrepoints_axes_and_unsupported_columns(read):
    text = files.centrepoint([12] * 3)
    assert read(text, count_column="vm").count.tolist() == [13] * 3
    assert read(text, count_column="z").count.tolist() == [4] * 3
    assert {(epoch.heart_rate, epoch.light) for epoch in read(text).epochs} == {(None, None)}


def test_empatica_tells_unworn_from_not_recording_and_claims_no_wear(read):
    epochs = read(files.empatica([5, "device_not_worn_correctly", "device_not_recording"])).epochs
    assert [epoch[2:4] for epoch in epochs] == [(5, None), (None, True), (None, None)]


def test_empaticas_actigraphy_counts(read):
    text = files.empatica(COUNTS).replace("activity_counts", "vector_magnitude")
    assert rows(read(text)) == unix_timed(COUNTS)


def test_fitabase_says_that_it_has_no_counts(read, caplog):
    assert rows(read(files.fitabase([0, 4, -10]), zone="Etc/GMT-1")) == unix_timed([0, 4, None])
    assert "no activity count, so its METs above rest" in caplog.text
    with pytest.raises(InputError, match="without METs, intensities or steps"):
        read(files.fitabase(COUNTS).replace("METs", "Calories"))


def test_fitabase_with_thousands_separators(read):
    text = "ActivityMinute;Steps\n3/4/2026 11:50:00 PM;1.233"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert rows(read(text, decimal="comma")) == [(FIRST, 1233)]


def test_fitabases_wide_layout(read):
    headings = ",".join(f"Steps{minute:02}" for minute in range(60))
    hours = (f"1,3/4/2026 {hour}:00:00 PM,{','.join(map(str, range(60)))}" for hour in (10, 11))
    recording = read("\n".join([f"Id,ActivityHour,{headings}", *hours]))
    assert rows(recording) == [(FIRST - 6600 + 60 * row, row % 60) for row in range(120)]


def test_fitabases_rows_in_the_hour_that_spring_skips_are_dropped(read):
    start = datetime.fromisoformat("2026-03-29T01:58")
    recording = read(files.fitabase(range(64), start))
    assert recording.count.tolist() == [0, 1, 62, 63]
    assert recording.time[-1] == datetime.fromisoformat("2026-03-29T03:01+02:00").timestamp()


@pytest.mark.parametrize(
    ("device", "kinds", "unworn"),
    [
        ({}, [1, 0x73, 0x70, 10, 0x11, 6], [None, 1, 1, 1, None, 1]),
        ({"model": "MIBAND"}, [1, 3, 0, 0, 4, 6], [None, 1, None, None, None, 1]),
        ({"table": "HUAMI_EXTENDED"}, [3, 115, 0, 64, 120, 118], [None, 1, None, None, None, 1]),
    ],
)
def test_gadgetbridges_kinds(read, device, kinds, unworn):
    epochs = read(files.gadgetbridge(COUNTS[:6], kinds, **device)).epochs
    assert [epoch.off_wrist for epoch in epochs] == unworn
    assert [epoch.heart_rate for epoch in epochs[:2]] == [None, 60]


def test_gadgetbridges_live_heart_rates_are_no_epochs(read):
    live = f"INSERT INTO MI_BAND_ACTIVITY_SAMPLE VALUES ({FIRST + 25}, -1, -1, 1, 80)"
    assert rows(read(files.gadgetbridge(COUNTS, then=live))) == unix_timed(COUNTS)


def test_gadgetbridges_devices_are_never_joined(read):
    other = f"UPDATE MI_BAND_ACTIVITY_SAMPLE SET DEVICE_ID = 2 WHERE TIMESTAMP >= {FIRST + 1200}"
    content = files.gadgetbridge(COUNTS, then=other)
    with pytest.raises(InputError, match=r"devices 1 \(until 2026-03-04\), 2 .*--wearer") as error:
        read(content)
    assert NAME not in str(error.value)
    assert rows(read(content, wearer="2")) == unix_timed(COUNTS)[20:]
    assert rows(read(content, wearer="c4:11:22:33:44:55")) == unix_timed(COUNTS)[:20]


def test_a_bangles_blocks_convert_from_their_starts_but_are_not_scored(read):
    content = files.gadgetbridge([150, 160, 900], table="BANGLE_JS", seconds=600)
    assert read(content, for_scoring=False).time.tolist() == [FIRST - 600, FIRST, FIRST + 600]
    with pytest.raises(InputError, match="epochs of 600 s"):
        read(content)


def test_a_band_without_intensities_is_refused(read):
    with pytest.raises(InputError, match="without movement data"):
        read(files.gadgetbridge([-1] * 5, table="XIAOMI"))
