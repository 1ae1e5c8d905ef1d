import csv
import gzip
import io
from datetime import datetime, time

import numpy as np
import pytest

from stream_scoring.errors import InputError
from tests.support import device_files as files
from tests.support.device_files import FORMATS, START, as_bytes, made_up_counts

COUNTS = made_up_counts()
FIRST = int(datetime.fromisoformat("2026-03-04T23:50:00+01:00").timestamp())


def expected(counts=COUNTS, seconds=60):
    return [(FIRST + row * seconds, seconds, count) for row, count in enumerate(counts)]


def basics(recording):
    return [epoch[:3] for epoch in recording.epochs]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_known_by_its_content(read, name, pack):
    recording = read(pack(as_bytes(FORMATS[name](COUNTS))))
    assert basics(recording) == expected()
    assert recording.utc_offsets == [3600] * len(COUNTS)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252") + b"\x1a",
        lambda text: "\r".join(text.splitlines()),
        lambda text: "\r\r\n".join(text.splitlines()),
        lambda text: "\n\n" + text + "\n \n",
    ],
)
@pytest.mark.parametrize("name", ["plain", "awd", "actiware", "actilife", "acttrust", "mtn"])
def test_encodings_and_line_endings_change_nothing(read, name, save):
    text = FORMATS[name](COUNTS)
    assert read(save(text)).epochs == read(text).epochs


@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("name", ["plain", "awd", "actiware", "actilife", "acttrust"])
def test_a_trip_through_a_spreadsheet_changes_nothing(read, name, delimiter, case):
    text, out = FORMATS[name](COUNTS), io.StringIO()
    rows = [
        ["Export for ward 2"],
        [],
        *csv.reader(io.StringIO(text), delimiter=",;"[name == "acttrust"]),
    ]
    csv.writer(out, delimiter=delimiter).writerows(row + [""] * (14 - len(row)) for row in rows)
    assert read(case(out.getvalue())).epochs == read(text).epochs


@pytest.mark.parametrize(
    ("code", "seconds"), [("1", 15), ("2", 30), ("8", 120), ("81", 2), ("C1", 5), ("c2", 10)]
)
def test_awd_epoch_codes(read, code, seconds):
    assert basics(read(files.awd(COUNTS, code=code))) == expected(seconds=seconds)


def test_five_minute_epochs_convert_but_are_not_scored(read):
    text = files.awd(COUNTS, code="20")
    assert basics(read(text, for_scoring=False)) == expected(seconds=300)
    with pytest.raises(InputError, match="epochs of 300 s"):
        read(text)


def test_an_unknown_awd_code_needs_the_epoch_length(read):
    with pytest.raises(InputError, match="--epoch-seconds"):
        read(files.awd(COUNTS, code="77"))
    assert basics(read(files.awd(COUNTS, code="77"), epoch_seconds=20)) == expected(seconds=20)


@pytest.mark.parametrize(
    ("serial", "row", "marker", "light"),
    [
        ("V123456", "{} M", True, None),
        ("D123456", "{} , 2,50 M", True, 2.5),
        ("L12FFFF", "{} , 17", False, 17),
        ("P123456", "{},2.5", False, 2.5),
        ("S123456", "{} , 52.00", False, None),
        ("T123456", "{} , -1.50 M", True, None),
        ("", "{}", False, None),
        ("123456", "{}", False, None),
    ],
)
def test_awd_models(read, serial, row, marker, light):
    recording = read(files.awd(COUNTS, serial=serial, row=row))
    assert basics(recording) == expected()
    assert {(epoch.marker, epoch.light) for epoch in recording.epochs} == {(marker, light)}


@pytest.mark.parametrize("day", ["04-mrt-2026", "04-Mär-2026", "04-mars-26", "04.03.2026"])
def test_awd_dates_in_other_languages(read, day):
    assert basics(read(files.awd(COUNTS).replace("04-Mar-2026", day))) == expected()


def test_a_start_replaces_that_of_a_clock_that_was_never_set(read):
    text = files.awd(COUNTS, start=START.replace(year=1918))
    assert read(text, zone="UTC").epochs[0].time == -1_635_552_600
    assert basics(read(text, start="2026-03-04T23:50")) == expected()


@pytest.mark.parametrize(
    ("language", "encoding"),
    [
        *((language, "utf-8") for language in files.LANGUAGES),
        *(("french", "cp1252"), ("german", "cp1252"), ("german", "mac-roman")),
    ],
)
def test_actiware_in_any_language(read, language, encoding):
    counts = [None, *COUNTS[1:]]
    text = files.actiware(counts, seconds=30, language=language)
    recording = read(text.encode(encoding), zone=None, labels=True)
    assert basics(recording) == expected(counts, 30)
    flags = [(epoch.off_wrist, epoch.marker, epoch.light) for epoch in recording.epochs[:3]]
    assert flags == [(True, None, None), (False, False, 12.5), (False, True, 12.5)]
    if language != "unknown":
        asleep = [np.nan, *(count < 100 for count in counts[1:])]
        np.testing.assert_equal(recording.labels, {"rest": asleep, "vendor_sleep": asleep})


@pytest.mark.parametrize("date", ["%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%d", "%d.%m.%y"])
def test_actiware_date_orders(read, date):
    assert basics(read(files.actiware(COUNTS, date=date))) == expected()


def test_a_named_zone_overrules_actiwares_header_and_says_so(read, caplog):
    assert read(files.actiware(COUNTS), zone="Europe/London").epochs[0].time == FIRST + 3600
    assert "header says UTC+1" in caplog.text


def test_actiware_with_fewer_epochs_than_stated_is_read_with_a_note(read, caplog):
    text = "\n".join(files.actiware(COUNTS).splitlines()[:-10])
    assert basics(read(text)) == expected()[:-10]
    assert "30 of the 40 epochs" in caplog.text


@pytest.mark.parametrize(
    "layout",
    [
        {"date": "dd/MM/yyyy"},
        {"headings": "Axis1,Axis2,Axis3,Steps,HR,Lux"},
        {"stamp": "%m/%d/%Y,%I:%M:%S %p,"},
        {"stamp": "%Y-%m-%d %H:%M:%S,"},
        {"stamp": "%m/%d/%Y,%H:%M:%S,", "headings": "Date, Time, Axis1,Axis2,Axis3,Steps,HR,Lux"},
        {"stamp": "%Y-%m-%dT%H:%M:%SZ,", "headings": "TimeStamp,axis1,axis2,axis3,steps,hr,lux"},
    ],
)
@pytest.mark.parametrize("header_lines", [10, 0])
def test_actilife_layouts(read, layout, header_lines):
    lines = files.actilife(COUNTS, seconds=30, **layout).splitlines()[10 - header_lines :]
    options = {}
    if not header_lines and "stamp" not in layout:
        with pytest.raises(InputError, match=r"--start .* and --epoch-seconds"):
            read("\n".join(lines))
        options = {"start": "2026-03-04 23:50", "epoch_seconds": 30}
    elif not header_lines and "Z" in layout["stamp"]:
        lines = [line.replace("Z", "+01:00") for line in lines]
    assert basics(read("\n".join(lines), **options)) == expected(seconds=30)


@pytest.mark.parametrize(
    ("mode", "heart_rate", "light"), [(13, None, None), (61, None, 6), (63, 6, 7), (2, 3, None)]
)
def test_actilifes_mode_names_its_columns(read, mode, heart_rate, light):
    epoch = read(files.actilife(COUNTS, mode=mode)).epochs[0]
    assert (epoch.heart_rate, epoch.light) == (heart_rate, light)


@pytest.mark.parametrize(
    ("name", "column", "count"),
    [
        *(("actilife", "Axis 2", 3), ("actilife", "vm", 13), ("agd", "axis3", 4)),
        *(("agd", "Vector Magnitude", 13), ("acttrust", "zcm", 9)),
    ],
)
def test_another_count_column(read, name, column, count):
    assert read(FORMATS[name]([12] * 4), count_column=column).count.tolist() == [count] * 4


@pytest.mark.parametrize("name", FORMATS)
def test_a_count_column_that_is_not_there_is_named(read, name):
    with pytest.raises(InputError, match="'wobble'"):
        read(FORMATS[name](COUNTS), count_column="wobble")


@pytest.mark.parametrize("header_lines", [4, 0])
def test_acttrust_flags_and_light(read, header_lines):
    lines = files.acttrust(COUNTS[:6]).splitlines()[4 - header_lines :]
    recording = read("\n".join(";".join(reversed(line.split(";"))) for line in lines))
    assert basics(recording) == expected()[:6]  # one date alone: its day comes first
    assert [epoch.marker for epoch in recording.epochs] == [0, 0, 1, 0, 0, 0]
    assert [epoch.off_wrist for epoch in recording.epochs] == [*[None] * 4, True, None]
    assert recording.epochs[0].light == 3.25


def test_light_and_heart_rate_of_mtn_and_agd(read):
    assert [epoch.light for epoch in read(files.mtn(COUNTS[:5])).epochs] == [0, 0, 1, 1, None]
    assert read(files.agd(COUNTS)).epochs[0][5:7] == (61, 7)


def test_a_workbook_with_a_cover_sheet_and_separate_dates_and_times(read):
    rows = [
        [datetime.combine(at.date(), time()), at.time(), count]
        for at, count in files.timed(COUNTS, seconds=30)
    ]
    book = files.workbook([["Notes"], ["Worn on the left"]], [["Date", "Time", "Counts"], *rows])
    assert basics(read(book)) == expected(seconds=30)


def test_a_vendors_export_that_was_saved_as_a_workbook(read):
    text = files.actiware(COUNTS, language="german")
    assert read(files.workbook(csv.reader(io.StringIO(text)))).epochs == read(text).epochs


def test_acttrust_gives_the_skins_temperature_and_not_the_rooms(read, test_data):
    assert (
        read((test_data / "exports" / "acttrust.txt").read_bytes()).epochs[0].temperature == 26.87
    )
