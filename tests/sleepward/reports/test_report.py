import csv
import io
import json
from datetime import UTC, datetime

import pytest
from typer.testing import CliRunner

from sleepward.cli import app
from sleepward.reports.csv_tables import write_csv
from stream_scoring.errors import InputError
from tests.support.days import BERLIN, Days

SCORERS = ["--scorer", "sadeh", "--rest-scorer", "sadeh+median-cascade"]


def write(path, zone_at):
    """Three nights from 23:00 to 07:00 in Berlin. The clocks go back in the second."""
    days = Days(3, "2026-10-23").nights()
    rows = (
        f"{datetime.fromtimestamp(at, zone_at(at)).isoformat()},{count:.0f}"
        for at, count in zip(days.time.tolist(), days.count, strict=True)
    )
    path.write_text("\n".join(["time,count", *rows]))
    return path


@pytest.fixture
def recording(tmp_path):
    return write(tmp_path / "recording.csv", lambda at: BERLIN)


def report(*arguments):
    return CliRunner().invoke(
        app, ["report", *map(str, arguments), *SCORERS], catch_exceptions=False
    )


def test_the_files_own_offsets_give_what_its_zone_gives(recording, tmp_path):
    result = json.loads(report(recording, "--json").stdout)
    in_utc = write(tmp_path / "utc.csv", lambda at: UTC)
    assert json.loads(report(in_utc, "--json", "--timezone", "Europe/Berlin").stdout) == result
    night = result["nights"][1]
    assert (night["date"], night["valid"]) == ("2026-10-24", True)
    assert (night["bed_time"][-6:], night["get_up_time"][-6:]) == ("+02:00", "+01:00")
    assert night["total_sleep_minutes"] == pytest.approx(9 * 60, abs=15)
    assert (len(result["nights"]), len(result["rhythms"]), result["alerts"]) == (3, 4, [])


def test_offsets_that_flap_need_a_zone(tmp_path):
    path = write(tmp_path / "mixed.csv", lambda at: UTC if at % 120 else BERLIN)
    with pytest.raises(InputError, match="--timezone"):
        report(path)


def test_the_table_marks_estimates_and_takes_a_diary(recording, tmp_path):
    diary = tmp_path / "diary.csv"
    diary.write_text("date,bed_time,get_up_time\n2026-10-25,22:10,07:20\n2025-01-01,22:00,07:00\n")
    result = report(recording, "--diary", diary)
    lines = result.stdout.splitlines()
    assert lines[1].count("~") == 2
    assert lines[3].split()[:4] == ["2026-10-25", "22:10", "07:20", "9:10"]
    assert max(map(len, lines)) <= 80
    assert "1 of the diary's 2 entries set no night" in result.stderr


def test_csv_holds_the_same_nights_as_json(recording):
    rows = list(csv.DictReader(io.StringIO(report(recording, "--csv", "nights").stdout)))
    nights = json.loads(report(recording, "--json").stdout)["nights"]
    assert [row["bed_time"] for row in rows] == [night["bed_time"] for night in nights]
    assert (rows[0]["valid"], rows[0]["naps"], rows[0]["usual_days"]) == ("1", "0", "")
    assert report(recording, "--csv", "alerts").stdout.startswith("kind,category,raised_at,")


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("\t@SUM(A1)", "' @SUM(A1)"),
        ("-2+3", "'-2+3"),
        ("Ada;=1+1", "Ada;'=1+1"),
        ("Up for 2 h; usually not.", "Up for 2 h; usually not."),
        (-12.5, "-12.5"),
    ],
)
def test_text_cannot_become_a_formula(value, cell):
    out = io.StringIO()
    write_csv(["usual_name"], [{"usual": {"name": value}}], out)
    assert list(csv.reader(io.StringIO(out.getvalue()))) == [["usual_name"], [cell]]


def test_the_settings_for_alerts_hold_for_a_file_too(recording, monkeypatch):
    lines = recording.read_text().splitlines()
    recording.write_text("\n".join(lines[:1500] + lines[1560:]))  # an hour is missing
    assert json.loads(report(recording, "--json").stdout)["alerts"] == []
    monkeypatch.setenv("SLEEPWARD_ALERTS__GAP_MINUTES", "30")
    alerts = json.loads(report(recording, "--json").stdout)["alerts"]
    assert [alert["kind"] for alert in alerts] == ["no_data"]
