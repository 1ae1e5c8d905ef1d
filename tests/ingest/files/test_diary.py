from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from ingest.files.diary import read_diary
from ingest.files.options import FileOptions
from stream_scoring.errors import InputError

BERLIN = ZoneInfo("Europe/Berlin")
EXPECTED = [
    ("2026-03-27T22:30:00+01:00", "2026-03-28T07:00:00+01:00"),
    ("2026-03-29T00:15:00+01:00", "2026-03-29T12:45:00+02:00"),
]


def read(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "diary.csv"
    path.write_text(text, encoding)
    return [
        tuple(datetime.fromtimestamp(at, BERLIN).isoformat() for at in entry)
        for entry in read_diary(path, BERLIN, FileOptions(**options))
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("date,bed_time,get_up_time\n2026-03-27,22:30,07:00\n2026-03-28,00:15,12:45\n", "utf-8"),
        (
            "Zimmer 4\n\nDate;Bed time;Get-up time;Notiz\n2026-03-28;12:15 AM;12:45 PM;müde\n"
            "27.03.2026;10:30 pm;7:00:00;\n2026-03-29;22:00;;\n",
            "utf-16",
        ),
        (
            "bed_time,get_up_time\n2026-03-27 22:30,2026-03-28T06:00:00Z\n2026-03-29 00:15,12:45\n",
            "utf-8-sig",
        ),
    ],
)
def test_diaries_as_people_write_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == EXPECTED


@pytest.mark.parametrize(
    "rows",
    [
        "27/03/2026,22:30,07:00\n28/03/2026,00:15,12:45",
        "3/27/26,10:30 PM,7:00 AM\n3/28/26,12:15 AM,12:45 PM",
        "27-Mär-2026,22:30,07:00\nSat 28 March 2026,00:15,12:45",
        "46108,22:30,07:00\n46109,00:15,12:45",
        ",27.03.2026 22:30,28.03.2026 07:00\n,29.03.2026 00:15,29.03.2026 12:45",
        ",3/27/2026 10:30 PM,3/28/2026 7:00 AM\n,3/29/2026 12:15 AM,12:45",
    ],
)
def test_diaries_take_the_dates_that_recordings_take(tmp_path, rows):
    assert read(tmp_path, f"date,bed_time,get_up_time\n{rows}") == EXPECTED


@pytest.mark.parametrize(("order", "day"), [("dmy", "2026-02-01"), ("mdy", "2026-01-02")])
def test_the_date_order_applies_to_a_diary(tmp_path, order, day):
    ((bed, _),) = read(tmp_path, "date,bed,getup\n01/02/2026,22:00,07:00", date_order=order)
    assert bed == f"{day}T22:00:00+01:00"


def test_a_diary_of_two_people(tmp_path):
    rows = (f"{who},2026-03-2{day},22:30,07:00" for who, day in ("A5", "A6", "B7", "B8"))
    text = "\n".join(["id,date,bed,getup", *rows])
    with pytest.raises(InputError, match="2 people's rows"):
        read(tmp_path, text)
    assert read(tmp_path, text, wearer="B")[0] == EXPECTED[0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("01/02/2026,22:00,07:00", "line 2: date '01/02/2026' may have the day or the month first"),
        ("2026-02-30,22:00,07:00", "not a date in the calendar"),
        (",22:00,07:00", "line 2: a time of day needs the evening's date"),
        ("2026-02-01,22:70,07:00", "line 2: bed_time '22:70' is not a time of day"),
        ("2026-02-01,2026-02-01,07:00", "a date without a time"),
        ("2026-02-01,07:00,06:00", "within 20 h"),
        ("2026-02-01,22:00,07:00\n2026-02-01,23:00,06:00", "lines 2 and 3 overlap"),
        ("2026-02-01,22:00,", "no row with both"),
    ],
)
def test_a_bad_diary_is_refused_with_its_cause(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, f"date,bed_time,get_up_time\n{rows}\n")
