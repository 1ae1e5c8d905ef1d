import base64
import io

import pytest
from openpyxl import Workbook

from ingest.files.roster import parse_roster
from sleepward.residents import enrolment
from stream_scoring.errors import InputError
from tests.support.access import WebApp
from tests.support.maintenance import command
from tests.support.servers import sleepward

ROSTER = "/api/v1/sites/oak/roster"
PLAIN = "id,name,room,unit,device\nr1,Zoë Lee,007,East,w1\n12,Na,12,east,\n"
CELLS = [
    {"id": "r1", "name": "Zoë Lee", "room": "007", "unit": "East", "device": "w1"},
    {"id": "12", "name": "Na", "room": "12", "unit": "east"},
]


def workbook(*sheets):
    book, out = Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


SHEET = [
    ["Residents of Oak House"],
    ["Resident ID", "First name", "Surname", "Room no.", "Corridor", "Watch"],
    ["r1", "Zoë", "Lee", "007", "East", "w1"],
    [12, None, "Na", 12.0, "east", "n/a"],
]


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("Zoë Lee", '"Zoë\nLee"').replace(",", "\t").encode("utf-16"),
        workbook([["Read me first"]], SHEET),
    ],
    ids=["plain", "semicolons", "utf-16", "xlsx"],
)
def test_a_roster_reads_the_same_however_it_was_saved(data):
    roster = parse_roster(data)
    assert ([row.cells for row in roster.rows], roster.notes) == (CELLS, [])


def test_a_total_under_the_table_is_nobody():
    roster = parse_roster(f"{PLAIN}Total,,19,,\n".encode())
    assert [row.cells for row in roster.rows] == CELLS
    assert roster.notes == ["line 4 is a total, and is passed over"]


def test_a_name_that_the_locale_cannot_show_is_escaped(ward, tmp_path):
    (file := tmp_path / "roster.csv").write_text(PLAIN, encoding="utf-8")
    arguments = ("residents", "enrol-all", file, "--dry-run", "--data", ward.journal.path.parent)
    assert "Zo\\xeb Lee" in sleepward(*arguments, env={"PYTHONIOENCODING": "ascii"}).stdout


@pytest.mark.parametrize(
    ("columns", "cells"),
    [("name,surname", "Ann,Lee"), ("first name,name", "Ann,Lee"), ("name,surname", "Ann Lee,Lee")],
)
def test_a_name_may_come_in_parts(columns, cells):
    assert parse_roster(f"id,{columns}\nr1,{cells}\n".encode()).rows[0].cells["name"] == "Ann Lee"


def test_what_is_guessed_or_passed_over_is_said():
    notes = parse_roster("room,id,name,Diet\n1,r1,Zoë,\n#2,r2,Bo,\n".encode("cp1252")).notes
    assert len(notes) == 3
    assert all(map(str.__contains__, notes, ("Western European", "'Diet'", "line 3")))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"name,room\nAnn,1\n", "no header row with the column id"),
        (workbook(SHEET, SHEET), "2 sheets"),
        (b"id,name\n" + b"r,Ann\n" * 2001, "limit of 2,000"),
        ("id,name\nr1,Анна\n".encode("cp1251"), "letters that cannot be read"),
    ],
    ids=["no id", "two sheets", "too long", "code page"],
)
def test_a_file_that_is_no_roster_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        parse_roster(data)


def dump(ward):
    with ward.journal.read() as db:
        return list(db.iterdump())


async def test_a_dry_run_shows_what_the_real_one_does_and_saves_nothing(ward):
    client = WebApp(ward).token("it", "admin")
    ward.enrol("old", "w1", display_name="Olga")
    before, file = dump(ward), {"base64": base64.b64encode(workbook(SHEET)).decode()}
    tried = (await client.post(f"{ROSTER}?dry_run=true", json=file)).json()
    assert dump(ward) == before
    assert (await client.post(ROSTER, json=file)).json() == tried | {"saved": True}
    assert "taken from old, Olga" in tried["warnings"][0]
    listed = (await client.get("/api/v1/residents")).json()
    assert [(each["id"], each["unit"], each["device"]) for each in listed] == [
        ("12", "East", None),
        ("old", None, None),
        ("r1", "East", "w1"),
    ]
    entries = (await client.get("/api/v1/audit?site=oak")).json()
    assert (await client.post(ROSTER, json=file)).json()["summary"] == "2 unchanged"
    assert (await client.get("/api/v1/audit?site=oak")).json() == entries


async def test_every_fault_is_named_and_nobody_is_enrolled(ward):
    client = WebApp(ward).token("it", "admin", ("oak",))
    ward.enrol("gone", display_name="Olga")
    ward.do(enrolment.discharge, "gone")
    before = dump(ward)
    rows = ["r1,Ann,w1,,", "r1,Bo,,,", "r3,Cy,w1,,", "r 4,Di,,,", ",Ed,,,", "r6,Flo,,elm,"]
    text = "\n".join(["id,name,device,site,not up", *rows, "gone,Gus,,,", "r8,Hal,,,perhaps"])
    answer = await client.post(ROSTER, json={"text": text})
    faults = answer.json()["detail"].splitlines()[1:]
    assert [fault.partition(":")[0] for fault in faults] == [f"line {n}" for n in range(3, 10)]
    assert (answer.status_code, dump(ward)) == (422, before)


async def test_rows_may_exchange_devices_without_an_alert(ward):
    ward.enrol("ann", "w1")
    ward.enrol("bob", "w2")
    client = WebApp(ward).token("it", "admin")
    answer = (await client.post(ROSTER, json={"text": "id,device\nann,w2\nbob,w1"})).json()
    assert (answer["summary"], answer["warnings"], ward.alerts(False)) == ("2 changed", [], [])


def test_a_home_is_set_up_from_a_spreadsheet_and_a_folder(tmp_path):
    roster, folder, data = tmp_path / "r.csv", tmp_path / "old", ("--data", tmp_path / "data")
    roster.write_text(PLAIN, encoding="utf-8")
    assert "2 new" in command("residents", "enrol-all", roster, "--dry-run", *data).stdout
    assert not (tmp_path / "data").exists()
    command("residents", "enrol-all", roster, "--site", "oak", *data)
    (folder / "12").mkdir(parents=True)
    names = ("R1 march.csv", "12/a.csv", "12/b.csv", "r1_2.csv", "Thumbs.db")
    for day, name in enumerate(names, start=1):
        rows = "".join(f"2026-03-0{day}T10:0{minute}:00Z,{day}\n" for minute in range(5))
        (folder / name).write_text(f"time,count\n{rows}")
    (folder / "12" / "broken.csv").write_text("nothing\n")
    done = sleepward("import", folder, *data, check=False)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (2, "Imported 3 of 5 files.")
    assert [done.stdout.count(f"5 epochs for oak/{who};") for who in ("r1", "12")] == [1, 2]
    for words in ("file 5 of 5", "nobody has the id 'r1_2'", "broken.csv"):
        assert words in done.stderr
