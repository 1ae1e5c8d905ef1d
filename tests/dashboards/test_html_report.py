import html
import json
import re
from datetime import datetime

import pytest
from typer.testing import CliRunner

from sleepward.cli import app
from sleepward.residents import enrolment
from storage.journal import set_meta
from stream_scoring.errors import InputError
from tests.support.days import BERLIN, Days
from tests.support.journals import feed, home_in

SCORERS = ("--scorer", "sadeh", "--rest-scorer", "sadeh+median-cascade")
NAME = '<script>O\'Brien, "Zoë"'


def report(*arguments):
    arguments = ["report", *map(str, arguments)]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def table_rows(page):
    """Each row's other cells, by its first. Of two rows that begin alike, the earlier."""
    rows = [
        [html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall("<t[hd].*?</t[hd]>", row)]
        for row in re.findall("<tr.*?</tr>", page, re.DOTALL)
    ]
    return {first: rest for first, *rest in reversed(rows)}


@pytest.fixture(scope="module")
def week():
    """Monday noon to Monday 18:00, asleep from 23:00 to 07:00. Wednesday night is missing."""
    days = Days(7).nights().unworn(2, 22, 32)
    return days.time.tolist(), [None if count != count else count for count in days.count.tolist()]


@pytest.fixture(scope="module")
def recording(tmp_path_factory, week):
    path = tmp_path_factory.mktemp("report") / "<b>.csv"
    rows = (
        f"{datetime.fromtimestamp(at, BERLIN).isoformat()},{'' if count is None else count}"
        for at, count in zip(*week, strict=True)
    )
    path.write_text("\n".join(["time,count", *rows]))
    return path


@pytest.fixture(scope="module")
def resident(tmp_path_factory, week):
    folder = tmp_path_factory.mktemp("data")
    with home_in(folder) as context:
        feed(context, "r1", week[0][0], week[1])
        with context.write() as tx:
            enrolment.enrol(tx, "home", "r1", enrolment.Details(display_name=NAME))
            set_meta(tx.db, "simulated", 1)
    return "--data", folder, "--subject", "r1"


def test_a_files_report_stands_alone_and_gives_the_method(recording):
    page = report(recording, "--html", "--note", "placement=left <wrist>", *SCORERS)
    assert not re.search(r"<script|<link|<img|src=|href=|@import|url\((?!#)|https?:", page)
    assert "<h1>&lt;b&gt;.csv</h1>" in page
    assert all(f'class="{plot}"' in page for plot in ("actogram", "spiral", "trend"))
    assert "This person does not exist" not in page
    rows = table_rows(page)
    assert rows["Wed 7 Jan"][0].startswith("Not valid: no data")
    assert rows["Tue 6 Jan"][1].startswith("~23:0")
    assert "Mean of 6" in rows
    assert rows["Epoch length"] == ["60 s"]
    assert rows["Nights"][0].startswith("7, of which 6 valid: 4 on weekdays and 2 on a Friday")
    assert rows["Lost: no data"] == ["10 h (5.7%)"]  # of 174 h
    assert rows["Placement"] == ["left <wrist>"]
    assert rows["Device, model and maker"] == ["Not stated"]
    assert rows["Sleep algorithm"][0].startswith("sadeh (")


def test_a_residents_report_holds_the_nights_of_the_same_recording(recording, resident):
    nights = json.loads(report(*resident, "--json"))["nights"]
    assert nights == json.loads(report(recording, "--json", *SCORERS))["nights"]
    assert len(report(*resident, "--csv", "nights").splitlines()) == 1 + 7
    assert "Mean of 6" in report(*resident)
    page = report(*resident, "--html")
    assert html.unescape(re.search("<h1>([^<]*)</h1>", page)[1]) == NAME
    assert "Simulated data. This person does not exist." in page


def test_days_and_until_choose_the_nights(recording, resident):
    for source in ((recording, *SCORERS), resident):
        chosen = json.loads(report(*source, "--json", "--days", 2, "--until", "2026-01-09"))
        assert [night["date"] for night in chosen["nights"]] == ["2026-01-08", "2026-01-09"]


def test_a_recording_of_one_minute_gets_a_report(tmp_path):
    path = tmp_path / "short.csv"
    path.write_text("time,count\n2026-01-05T23:59:00+01:00,0\n2026-01-05T23:59:30+01:00,\n")
    assert "No nights in these days." in report(path, "--html", *SCORERS)


def test_more_than_a_year_needs_a_choice_of_days(tmp_path):
    with home_in(tmp_path) as context:
        for year in (2024, 2026):
            feed(context, "r1", int(datetime(year, 1, 1, tzinfo=BERLIN).timestamp()), [0])
    with pytest.raises(InputError, match="at most 366 days; add --days"):
        report("--data", tmp_path, "--subject", "r1", "--html")
    assert "<h1>r1</h1>" in report("--data", tmp_path, "--subject", "r1", "--html", "--days", 3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "give either a FILE"),
        (("a.csv", "--subject", "r1"), "give either a FILE"),
        (("a.csv", "--html", "--json"), "choose one of"),
        (("a.csv", "--note", "device=x"), "--note needs --html"),
        (("a.csv", "--html", "--note", "colour=red"), "FIELD is one of device, placement"),
        (("--subject", "r1", "--no-markers"), "takes no scoring or file options"),
    ],
)
def test_options_that_do_not_fit_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        report(*arguments)


def test_a_real_recording_is_drawn_day_by_day(test_data):
    path = test_data / "older-adults" / "a01.csv.gz"
    page, nights = report(path, "--html"), json.loads(report(path, "--json"))["nights"]
    drawn = re.findall('<g data-date="(.*?)"', page)
    assert drawn == sorted(set(drawn))
    assert {night["date"] for night in nights[1:]} <= set(drawn)
    assert not re.search(r"\b(nan|None)\b", page.replace("<p>None.", ""))
