"""Who is told of an alert and when: repeats, escalation, and targets of one unit."""

import pytest

from sleepward.alerts import lifecycle
from sleepward.jobs.health_checks import HealthChecks
from sleepward.runtime.status import Status
from sleepward.sinks.notifications import send_if_current
from storage.journal import Journal
from storage.replication import merging
from storage.tables import audit
from stream_scoring.daily.records import AlertUpdate, Worsened
from tests.support.alerting import answer, raise_alert
from tests.support.wards import HOOK, Ward

STEPS = [
    HOOK,
    HOOK | {"name": "nurse", "escalate_after_minutes": 7},
    HOOK | {"name": "manager", "escalate_after_minutes": 20},
]


@pytest.fixture
def ward(new_ward):
    ward = new_ward(notify=STEPS, quiet_hours="00:00-23:59")
    ward.enrol("ann", display_name="Ann")
    ward.began = ward.now
    return ward


def wait(ward, minutes):
    for _ in range(minutes):
        ward.wait(1)


def heard(ward, target):
    """The minute and the type of each notice that may go out now."""
    return [
        ((payload["at"] - ward.began) // 60, payload["notice"]["type"].removeprefix("alert."))
        for payload in ward.outbox(f"notify:{target}", due_by=ward.now)
    ]


def test_it_repeats_and_escalates_in_quiet_hours_until_someone_answers(ward):
    alert = raise_alert(ward, "ann")
    wait(ward, 13)
    answer(ward, alert)
    wait(ward, 30)
    repeats = [(minute, "repeated") for minute in (5, 7, 12)]
    assert heard(ward, "hook") == [(0, "opened"), *repeats, (13, "acknowledged")]
    assert heard(ward, "nurse") == [(7, "escalated"), (12, "repeated"), (13, "acknowledged")]
    assert heard(ward, "manager") == []
    assert len({notice["id"] for notice in ward.notices()}) == 5
    text = ward.notices(channel="notify:nurse")[0]["text"]
    assert text == "Urgent: About no_movement. Nobody has answered for 7 min."
    entries = ward.journal.query(audit.list_entries)
    assert [e.detail["target"] for e in entries if e.action == "alert.escalate"] == ["nurse"]


def test_a_warning_and_an_alert_from_history_are_not_repeated(ward):
    raise_alert(ward, "ann", "not_up", "warning")
    raise_alert(ward, "ann", ago=86_400)
    wait(ward, 21)
    assert [heard(ward, step["name"]) for step in STEPS] == [[(0, "opened")], [], []]


def test_being_up_at_night_escalates_though_it_is_a_warning(ward):
    raise_alert(ward, "ann", "active_at_night", "warning")
    wait(ward, 7)
    assert heard(ward, "nurse") == [(7, "escalated")]


@pytest.mark.parametrize("jump", [0, 86_400, -86_400])
def test_a_restart_or_a_jump_of_the_clock_does_not_move_the_next_step(ward, jump):
    raise_alert(ward, "ann")
    wait(ward, 4)
    ward.now, ward.began = ward.now + jump, ward.began + jump
    ward.restart()
    wait(ward, 3)
    assert heard(ward, "nurse") == [(7, "escalated")]


def test_getting_worse_does_not_delay_it_and_the_end_of_a_snooze_starts_it_again(ward):
    alert = raise_alert(ward, "ann")
    wait(ward, 6)
    update = AlertUpdate(ward.now, "Worse.", "urgent")
    ward.do(lifecycle.worsen, "ann", Worsened("no_movement", update))
    wait(ward, 2)
    answer(ward, alert, "snooze", minutes=10)
    wait(ward, 18)
    assert heard(ward, "nurse") == [(7, "escalated"), (8, "snoozed"), (25, "escalated")]


def test_repeats_slow_down_after_an_hour_and_can_be_switched_off(ward):
    raise_alert(ward, None, "site_silent", category="device")
    for _ in range(25):
        ward.wait(5)
    assert [minute for minute, _ in heard(ward, "hook")][-4:] == [55, 60, 90, 120]
    ward.restart(resend_minutes=0)
    raise_alert(ward, "ann")
    ward.wait(7)
    ward.wait(60)
    assert heard(ward, "hook")[-1] == (125, "opened")
    assert heard(ward, "nurse")[-1] == (132, "escalated")


async def test_a_target_that_was_down_gets_only_the_newest_repeat(ward):
    async def receive(notice):
        received.append(notice.get("repeat"))
        return []

    received = []
    raise_alert(ward, "ann")
    wait(ward, 12)
    await send_if_current(ward.context, receive, ward.outbox())
    assert received == [None, 3]


def test_it_carries_on_in_the_journal_that_its_site_moves_to(ward, tmp_path):
    raise_alert(ward, "ann")
    wait(ward, 4)
    with Journal(tmp_path / "partition", create=True) as journal:
        with ward.journal.read() as source, journal.write() as db:
            later = {"uptime": 9000, "listening": 9000}
            merging.add_sites(source, db, ["oak"], later, with_siteless=True)
        moved = Ward(journal, notify=STEPS)
        moved.now, moved.uptime, moved.began = ward.now, ward.uptime + 9000, ward.began
        wait(moved, 3)
        assert heard(moved, "nurse") == [(7, "escalated")]


def test_a_units_target_gets_its_own_alerts_and_digest_and_what_belongs_to_no_unit(new_ward):
    east = HOOK | {"name": "east", "units": ["east  WING"]}
    ward = new_ward(notify=[*STEPS, east], digest_time="09:00")
    for name, unit in (("ann", "East wing"), ("bo", "West"), ("cy", None), (None, None)):
        if name:
            ward.enrol(name, unit=unit)
        raise_alert(ward, name, severity="warning")
    ward.wait((9 * 3600 - ward.now) % 86_400 // 60 + 1)
    *alerts, digest = ward.notices(channel="notify:east")
    assert [notice["title"] for notice in alerts] == ["ann", "cy", "Site oak"]
    assert digest["title"].startswith("Morning digest for oak, east  WING, ")
    assert ["- ann:" in digest["text"], "- bo:" in digest["text"]] == [True, False]
    whole = ward.notices()[-1]
    assert "- bo:" in whole["text"]
    assert whole["id"] != digest["id"]
    assert ward.notices(channel="notify:nurse") == []


@pytest.mark.parametrize(("units", "is_reported"), [(["Est"], True), (["east"], False)])
def test_a_misspelt_unit_is_a_problem_of_health(new_ward, units, is_reported):
    ward = new_ward(notify=[HOOK | {"units": units}])
    ward.enrol("ann", unit="East")
    ward.enrol("bo", unit="West")
    status = Status(ward.journal)
    HealthChecks(ward.context, status).check()
    assert ("notify:hook:units" in status.health()["problems"]) == is_reported
