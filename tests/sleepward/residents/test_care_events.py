"""Events by the API and by command, and wherever a resident's data goes."""

import json
import re
import zipfile
from datetime import date, timedelta

import pytest

from sleepward.maintenance.archive import write_archive
from sleepward.residents import care_events
from sleepward.sinks.influx_points import subject_points
from storage.queries import expiry, personal_data
from storage.tables import audit, summaries
from storage.tables.care_events import read_events
from storage.tables.influx_repairs import repairs_of
from storage.tables.subjects import find_subject
from stream_scoring.daily.records import Night
from tests.support.access import WebApp
from tests.support.maintenance import command
from tests.support.servers import rows_of
from tests.support.streams import epochs_of

ANN = "/api/v1/sites/oak/residents/ann"
EVENTS, SCRIPT = f"{ANN}/events", "<script>alert(1)</script>"
NOW = 1_773_831_600  # 2026-03-18 12:00 in Berlin
MARCH_10_NOON = 1_773_140_400


@pytest.fixture
def ward(new_ward):
    """Ann sleeps 2 h longer from the night of 10 March on."""
    ward = new_ward(timezone="Europe/Berlin", influx="http://127.0.0.1:9")
    ward.now = NOW
    ward.enrol("ann", "w1", since=NOW - 20 * 86_400)
    with ward.context.write() as tx:
        for day in range(-8, 8):
            slept = 400 + 10 * (day % 2) + 120 * (day >= 0)
            evening = str(date(2026, 3, 10) + timedelta(day))
            night = Night(evening, True, day != 7, daily_sleep_minutes=slept, main_night=False)
            summaries.add_night(tx.db, find_subject(tx.db, "ann").key, night)
    return ward


@pytest.fixture
def carer(ward):
    return WebApp(ward).token("kim", "carer")


async def add(carer, **body):
    answer = await carer.post(EVENTS, json={"kind": "medicine", "at": "2026-03-10"} | body)
    assert answer.status_code == 201, answer.text
    return answer.json()


async def test_an_event_is_recorded_changed_and_removed_and_its_text_is_never_audited(ward, carer):
    event = await add(carer, note=" Melatonin ")
    assert event == {"id": event["id"], "at": "2026-03-10", "kind": "medicine", "note": "Melatonin"}
    fall = await add(carer, kind="fall", at="2026-03-08T23:00:00Z")
    assert fall["at"] == "2026-03-09T00:00:00+01:00"
    path = f"{EVENTS}/{event['id']}"
    await carer.put(path, json={"note": "Melatonin 2 mg"})
    assert (await carer.get(EVENTS)).json() == [fall, event | {"note": "Melatonin 2 mg"}]
    assert [(await carer.delete(path)).status_code for _ in range(2)] == [204, 404]
    assert (await carer.put(path, json={"note": "x"})).status_code == 404
    ward.enrol("bo")
    assert (await carer.delete(f"{EVENTS}/{fall['id']}".replace("ann", "bo"))).status_code == 404
    assert (await carer.get(EVENTS)).json() == [fall]
    entries = ward.journal.query(audit.list_entries)
    assert [e.action for e in entries[:3]] == ["event.remove", "event.change", "event.add"]
    assert "Melatonin" not in str(entries)


async def test_bad_input_is_refused_with_its_cause(carer, monkeypatch):
    for body, cause in [
        ({"kind": None}, "kind"),
        ({"kind": "party"}, "kind"),
        ({"kind": "other", "note": " "}, "say what happened"),
        ({"note": "a\nb"}, "one line"),
        ({"note": "x" * 201}, "200"),
        *(({"at": at}, "such as") for at in ("10/03/2026", "", 20260310, "2026-02-30")),
        *(({"at": at}, "and now") for at in ("2026-03-19", "2026-03-18T13:00", "1999-12-31")),
        *(({"at": at}, "and now") for at in ("0001-01-01", "0001-01-01T00:00", "9999-12-31")),
    ]:
        answer = await carer.post(EVENTS, json={"kind": "fall"} | body)
        assert answer.is_client_error, body
        assert cause in answer.text, body
    assert (await carer.get(EVENTS)).json() == []
    monkeypatch.setattr(care_events, "MAX_EVENTS", 1)
    await add(carer)
    assert (await carer.post(EVENTS, json={"kind": "fall"})).status_code == 409


async def test_the_comparison_counts_its_nights_and_names_other_events(carer):
    event, fall = await add(carer), await add(carer, kind="fall", at="2026-03-12")
    await add(carer, at="2026-01-01")
    found = (await carer.get(f"{EVENTS}/{event['id']}/comparison")).json()
    assert (found["nights_before"], found["nights_after"], found["other_events"]) == (8, 6, [fall])
    (change,) = found["changes"]
    assert (change["mean_before"], change["mean_after"], change["difference"]) == (405, 525, 120)
    assert 100 < change["low_95"] < 115 < 125 < change["high_95"] < 140


async def test_the_page_and_the_report_mark_it_and_keep_its_text_as_text(ward, carer):
    async def figures(**query):
        return (await carer.get(ANN.replace("v1", "v1/page"), params=query)).json()

    await add(carer, note=SCRIPT)
    assert "&lt;script&gt;" in (await figures())["figures"]  # before there is any reading
    for days in (16, 0):
        ward.send("w1", epochs_of([100] * 5, start=NOW - days * 86_400 - 300))
    shown = await figures()
    for page in (shown["figures"], (await carer.get(f"{ANN}/report")).text):
        assert "<script" not in page
        assert "does not show that the event caused it" in page
        assert "8 nights before, 6 after" in page
        assert re.search(r"6:45.*8:45.*\+2:00.*8 / 6.*More after", page)
        rows = dict(re.findall(r'<g data-date="(.*?)">(.*?)</g>', page, re.DOTALL))
        marks = {day: re.findall(r'class="event" x="(.*?)"', row) for day, row in rows.items()}
        assert {d: x for d, x in marks.items() if x} == {
            "2026-03-09": ["75%"],
            "2026-03-10": ["25%"],
        }
        # From 5 to 18 March, where each night's point stands for 20:00.
        trend = page.partition('class="trend"')[2]
        assert re.search(r'class="event" x="(.*?)%', trend)[1] == f"{100 * (5 - 1 / 3) / 13:.1f}"
    assert (await figures(version=shown["version"]))["figures"] is None
    await add(carer, kind="fall")
    assert "1\N{EN DASH}2" in (await figures(version=shown["version"]))["figures"]


async def test_influxdb_gets_each_event_apart_and_a_change_asks_for_a_repair(ward, carer):
    def repairs():
        return ward.journal.query(lambda db: [r.since for r in repairs_of(db, "oak", "ann")])

    before = repairs()
    first, _ = await add(carer, note='"2 mg"'), await add(carer, kind="fall")
    assert repairs() == before
    batches = subject_points(ward.context, "oak", "ann", 0, with_status=False)
    medicine, fall = [point for batch in batches for point in batch if point.startswith("event,")]
    assert medicine.endswith(rf'note="\"2 mg\"",time_local="2026-03-10" {MARCH_10_NOON}000')
    assert fall.endswith(f'"Fall",note="",time_local="2026-03-10" {MARCH_10_NOON}001')
    await carer.put(f"{EVENTS}/{first['id']}", json={"at": "2026-03-12"})
    assert repairs() == [*before, MARCH_10_NOON]


async def test_events_are_archived_expire_and_are_erased(ward, carer, tmp_path):
    await add(carer, at="2026-01-01", note="=1+1")
    await add(carer)
    with ward.context.write() as tx:
        ann, cut = find_subject(tx.db, "ann"), (MARCH_10_NOON - 30 * 86_400, "2026-02-07")
        write_archive(tx, ann, tmp_path / "ann.zip")
        assert (ann.key, True) in expiry.subjects_after(tx.db, 0, *cut, 9)
        expiry.delete_old_summaries(tx.db, ann.key, *cut)
        assert [event.time for event in read_events(tx.db, ann.key)] == [MARCH_10_NOON]
        personal_data.delete_subject(tx.db, ann.key)
        assert read_events(tx.db, ann.key) == []
    rows = rows_of(zipfile.ZipFile(tmp_path / "ann.zip").read("events.csv").decode())
    assert [(row["at"], row["note"]) for row in rows] == [
        ("2026-01-01", "'=1+1"),
        ("2026-03-10", ""),
    ]


def test_the_commands(ward, tmp_path):
    def run(*arguments):
        return command("events", *arguments, "--data", tmp_path / "data").stdout

    event = run("add", "ann", "illness", "--at", "2026-03-01").split()[2]
    run("change", "ann", event, "--at", "2026-03-10", "--note", "Cough")
    assert re.search(
        r"Illness: Cough\n8 nights before, 6 after\n.*\n.*\+2:00", run("compare", "ann", event)
    )
    run("remove", "ann", event)
    assert json.loads(run("list", "ann", "--json")) == []
