"""Notes and outcomes, the handover and the manager's figures, through the API."""

import json
import zipfile
from datetime import UTC, datetime

import pytest

from sleepward.maintenance.archive import write_archive
from storage.queries import expiry
from storage.tables import audit
from storage.tables.summaries import add_night
from stream_scoring.daily.records import Night, Usual
from tests.support.access import WebApp
from tests.support.alerting import answer, raise_alert
from tests.support.maintenance import command, send, subject_of
from tests.support.servers import rows_of
from tests.support.streams import epochs_of

HOUR = 3600
MIDNIGHT = int(datetime(2026, 3, 10, tzinfo=UTC).timestamp())
USUAL = Usual(14, 22 * 60, 7 * 60, 480, 30, 10, 90.0, 0)


@pytest.fixture
def client(ward):
    ward.now = MIDNIGHT
    for name, unit in (("ann", "East"), ("bo", "West"), ("cy", None)):
        ward.enrol(name, f"w-{name}", MIDNIGHT - 24 * HOUR, display_name=f"{name} Lee", unit=unit)
    ward.context.share_settings()
    return WebApp(ward).token("pager", "carer")


async def get(client, path, **query):
    return (await client.get(f"/api/v1/{path}", params=query)).raise_for_status().json()


def store_night(ward, name, date="2026-03-09", **changes):
    fields = {"bed_time": MIDNIGHT - 2 * HOUR, "get_up_time": MIDNIGHT + 7 * HOUR, "usual": USUAL}
    night = Night(date, True, True, **fields | {"total_sleep_minutes": 470} | changes)
    ward.do(lambda tx, subject: add_night(tx.db, subject.key, night), name)


async def test_a_note_is_kept_with_every_answer_and_never_enters_the_audit_record(ward, client):
    path = f"/api/v1/alerts/{raise_alert(ward, 'ann')}"
    for action, body in {
        "acknowledge": {"note": " one\r\ntwo ", "outcome": "care_given", "from": "an old program"},
        "snooze": {"note": "<script>"},
        "resolve": {"outcome": "false alarm"},
        "notes": {"note": "=1+1"},
    }.items():
        alert = (await client.post(f"{path}/{action}", json=body)).raise_for_status().json()
    assert [note["note"] for note in alert["notes"]] == ["one\ntwo", "<script>", None, "=1+1"]
    assert (alert["outcome"], alert["notes"][0]["who"]) == ("false_alarm", "token:pager")
    assert await get(client, "sites/oak/residents/ann/alerts") == [alert]
    entries = ward.journal.query(audit.list_entries)
    assert (entries[0].action, entries[0].subject) == ("alert.note", "ann")
    assert "script" not in json.dumps([entries, ward.notices()])


@pytest.mark.parametrize(
    ("action", "body", "cause"),
    [
        ("acknowledge", {"note": "x" * 2001}, "at most 2000 characters"),
        ("acknowledge", {"note": "\x1b[2J"}, "without control characters"),
        ("resolve", {"outcome": "fine"}, "must be one of all_well,"),
        ("notes", {"note": " "}, "give a note, an outcome, or both"),
        ("notes", {"text": "misnamed"}, "text"),
    ],
)
async def test_a_bad_note_is_refused_and_changes_nothing(ward, client, action, body, cause):
    refusal = await client.post(f"/api/v1/alerts/{raise_alert(ward, 'ann')}/{action}", json=body)
    assert (refusal.status_code, cause in refusal.json()["detail"]) == (422, True)
    assert [(a["state"], a["notes"]) for a in await get(client, "alerts")] == [("open", [])]


async def test_notes_are_archived_as_text_erased_and_expire(ward, client, tmp_path):
    data = ("--data", ward.journal.path.parent)
    command("alerts", "acknowledge", raise_alert(ward, "ann"), "--note", "=1+1 quince", *data)
    other = raise_alert(ward, "bo")
    answer(ward, other, "resolve")
    command("alerts", "note", other, "--note", "Woken by ANN  Lee.", *data)
    with ward.context.read() as tx:
        write_archive(tx, subject_of(ward, "ann"), tmp_path / "ann.zip")
    with zipfile.ZipFile(tmp_path / "ann.zip") as archive:
        assert [row["note"] for row in rows_of(archive.read("notes.csv").decode())] == [
            "'=1+1 quince"
        ]

    command("erase", "--subject", "ann", "--yes", *data)
    (left,) = await get(client, "alerts", resolved=True)
    assert left["notes"][0]["note"] == "Woken by [erased]."
    stored = b"".join(path.read_bytes() for path in ward.journal.path.parent.glob("journal*"))
    assert [b"quince" in stored, b"ANN  Lee" in stored] == [False, False]

    with ward.journal.write() as db:
        expiry.delete_old_alerts(db, "", ward.now + HOUR, 10)
        for table in ("alert_notes", "announcements"):
            assert db.execute(f"SELECT * FROM {table}").fetchall() == []


async def test_a_unit_lists_its_residents_and_every_alert_that_is_no_other_units(ward, client):
    for name in ("ann", "bo", "cy", None):
        raise_alert(ward, name)
    assert [row["id"] for row in await get(client, "residents", unit="EAST")] == ["ann"]
    for alerts in (
        await get(client, "alerts", unit="east"),
        (await get(client, "sites/oak/handover", unit="east"))["alerts"],
    ):
        assert {alert["subject"] for alert in alerts} == {"ann", "cy", None}
    for report in ("handover", "alert-figures"):
        assert (await client.get(f"/api/v1/sites/oak/{report}?unit=Est")).status_code == 404


async def test_the_handover_puts_unusual_nights_first_and_says_who_answered(ward, client):
    ward.now = MIDNIGHT - 8 * HOUR
    answer(ward, raise_alert(ward, "ann", "yesterday"), "resolve")
    ward.now = MIDNIGHT + 3 * HOUR
    alert = raise_alert(ward, "ann", ago=600)
    ward.now += 240
    answer(ward, alert, note="Fast asleep.", outcome="false_alarm")
    store_night(ward, "ann")
    store_night(ward, "bo", "2026-03-08")
    store_night(ward, "bo", total_sleep_minutes=300, up_minutes=130, usual=None)
    ward.now = MIDNIGHT + 8 * HOUR
    for name, battery in (("ann", 80), ("bo", 25)):
        ward.live(f"w-{name}", battery=battery)

    handover = await get(client, "sites/oak/handover")
    assert [(one["id"], one["status"], one["reasons"]) for one in handover["residents"]] == [
        (
            "bo",
            "unusual",
            ["Slept 3 h less than usual.", "Up for 2 h 10 min in the night; usually 10 min."],
        ),
        ("cy", "not_measured", []),
        ("ann", "usual", []),
    ]
    (listed,) = handover["alerts"]
    assert (listed["first_answer"]["who"], listed["first_answer"]["after_minutes"]) == ("nina", 4)
    assert listed["notes"][0]["note"] == "Fast asleep."
    tasks = {one["device"]: one["tasks"] for one in handover["devices"]}
    assert tasks == {"w-bo": ["charge"], "w-cy": ["silent"]}
    earlier = await get(client, "sites/oak/handover", night="2026-03-08")
    assert [alert["kind"] for alert in earlier["alerts"]] == ["yesterday"]
    assert (await client.get("/api/v1/sites/oak/handover?night=9999-12-31")).status_code == 422


async def test_an_early_handover_tells_of_nights_that_have_not_ended(ward, client):
    calm = [300] * 120 + [0, 0, 0, 0, 9] * 96
    for name, counts in (("ann", calm), ("bo", calm[:300] + [300] * 120 + calm[420:])):
        store_night(ward, name, "2026-03-08")
        send(ward, f"w-{name}", epochs_of(counts, start=MIDNIGHT - 4 * HOUR))
    bo, _, ann = (await get(client, "sites/oak/handover"))["residents"]
    assert (bo["id"], ann["id"], ann["status"]) == ("bo", "ann", "unfinished")
    # The scorer's window widens the two hours by a few minutes.
    assert bo["reasons"][0].startswith("Up for 2 h")
    assert "from 20:00 to 06:00" in ann["summary"]


async def test_a_motionless_resident_has_no_ordinary_night_once_the_alert_is_ended(ward, client):
    send(ward, "w-ann", epochs_of([300] * 120 + [0] * 600, start=MIDNIGHT - 6 * HOUR))
    for alert in ward.alerts():
        answer(ward, alert.id, "resolve", outcome="false_alarm")
    first = (await get(client, "sites/oak/handover"))["residents"][0]
    assert (first["id"], first["status"], first["urgent"]) == ("ann", "unusual", True)
    assert first["reasons"][0].startswith("No movement for at least 10 h")


async def test_the_handover_shows_recent_events_and_who_is_away(ward, client):
    ward.now = MIDNIGHT + 7 * HOUR
    for path, body in (
        ("ann/events", {"kind": "medicine", "at": "2026-02-01"}),
        ("ann/events", {"kind": "fall", "at": "2026-03-10"}),
        ("cy/away", {"since": "2026-03-09T12:00:00Z"}),
    ):
        (await client.post(f"/api/v1/sites/oak/residents/{path}", json=body)).raise_for_status()
    handover = await get(client, "sites/oak/handover")
    assert [(one["resident"]["id"], one["label"]) for one in handover["events"]] == [
        ("ann", "Fall")
    ]
    assert handover["residents"][-1]["summary"] == "Away since Mon 9 Mar 2026, 12:00."
    assert [one["device"] for one in handover["devices"]] == ["w-ann", "w-bo"]


async def test_the_figures_count_from_when_staff_were_told(ward, client):
    for minutes, outcome in ((2, "false_alarm"), (4, "care_given"), (30, None)):
        alert = raise_alert(ward, "ann", ago=60)
        ward.now += minutes * 60
        answer(ward, alert, outcome=outcome)
        ward.now += 600
        answer(ward, alert, "resolve")
    raise_alert(ward, "bo", "not_up", "warning")
    raise_alert(ward, "cy", "from_history", ago=86_400)
    figures = await get(client, "sites/oak/alert-figures")
    assert [(row["kind"], row["alerts"]) for row in figures["kinds"]] == [
        ("no_movement", 3),
        ("not_up", 1),
    ]
    assert figures["all"] == {
        "alerts": 4,
        "answered": 3,
        "ended_unanswered": 0,
        "still_unanswered": 1,
        "median_answer_minutes": 4,
        "p90_answer_minutes": 30,
        "with_outcome": 2,
        "false_alarms": 1,
        "false_alarm_percent": 50,
    }
    west = await get(client, "sites/oak/alert-figures", unit="West")
    assert (west["all"]["alerts"], west["all"]["false_alarm_percent"]) == (1, None)
