from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from ingest.files.diary import read_diary
from stream_scoring.errors import InputError

BERLIN = ZoneInfo("Europe/Berlin")
EXPECTED = [
    ("2026-03-27T22:30:00+01:00", "2026-03-28T07:00:00+01:00"),
    ("2026-03-29T00:15:00+01:00", "2026-03-29T12:45:00+02:00"),
]


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "diary.csv"
    path.write_text(text, encoding)
    return [
        tuple(datetime.fromtimestamp(at, BERLIN).isoformat() for at in entry)
        for entry in read_diary(path, BERLIN)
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
    ("rows", "cause"),
    [
        ("01/02/2026,22:00,07:00", "line 2: date '01/02/2026' is not a date such as"),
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
