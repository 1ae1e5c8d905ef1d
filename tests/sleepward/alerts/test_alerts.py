"""Alerts from their cause to the outbox."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from sleepward.alerts import lifecycle
from sleepward.residents import enrolment
from stream_scoring.errors import ConflictError
from tests.support.streams import START, epochs_of
from tests.support.wards import HOOK

DAY = 86_400


def kinds(ward, **options):
    return [(alert.subject, alert.kind) for alert in ward.alerts(**options)]


def types(ward, **options):
    return [notice["type"] for notice in ward.notices(**options)]


def act(ward, action, *arguments):
    with ward.context.write() as tx:
        return lifecycle.act(tx, ward.alerts(unresolved=False)[-1].id, action, *arguments)


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


def test_an_alerts_life(ward):
    ward.enrol("ann", "w1", since=START - DAY, display_name="Ann Lee", room="12")
    for percent in (16, 14, 16, 13):
        ward.wait(1)
        ward.live("w1", battery=percent)
    assert kinds(ward) == [("ann", "battery_low")]
    assert act(ward, "acknowledge").state == act(ward, "acknowledge").state == "acknowledged"
    assert act(ward, "snooze", 30).snoozed_until == ward.now + 1800
    ward.restart()
    ward.wait(29)
    assert ward.alerts()[0].state == "snoozed"
    ward.wait(1)
    assert ward.alerts()[0].state == "open"
    ward.live("w1", battery=90)
    assert ward.alerts() == []
    with pytest.raises(ConflictError, match="cannot acknowledge an alert that is resolved"):
        act(ward, "acknowledge")

    events = ["opened", "acknowledged", "snoozed", "reopened", "resolved"]
    assert types(ward) == [f"alert.{event}" for event in events]
    first = ward.notices()[0]
    assert len({notice["id"] for notice in ward.notices()}) == 5
    assert first["title"] == "Ann Lee (room 12)"
    assert first["text"] == "The battery of device w1 is down to 14%. Charge it soon."
    assert b"Ann" not in b"".join(body for _, body, _ in ward.outbox("mqtt"))


def test_a_condition_that_staff_resolved_does_not_reopen_while_it_lasts(ward):
    ward.live("w1", battery=10)
    act(ward, "resolve")
    ward.wait(1)
    ward.live("w1", battery=9)
    assert ward.alerts() == []


def test_a_silent_device_is_one_alert_until_it_speaks(ward):
    ward.live("w1")
    for _ in range(11):
        ward.wait(10)
        ward.live("w2")
        ward.live("w1", count=None)
    assert ward.alerts() == []
    for _ in range(20):
        ward.wait(10)
        ward.live("w2")
    assert kinds(ward) == [("w1", "device_silent")]
    assert ward.alerts()[0].message.startswith("No data from device w1 since 21:20 on 1 Mar.")
    ward.live("w1")
    assert types(ward) == ["alert.opened", "alert.resolved"]


def test_a_silent_site_is_one_alert(ward):
    for device in ("w1", "w2", "w3"):
        ward.wait(2)
        ward.live(device)
    for _ in range(30):
        ward.wait(10)
        ward.live("w1", site="elm")
    assert kinds(ward) == [(None, "site_silent")]
    for minutes in (1, 60, 61, 1):
        ward.live("w1")
        ward.live("w2")
        ward.live("w1", site="elm")
        assert ward.alerts() == []
        ward.wait(minutes)
    assert kinds(ward) == [("w3", "device_silent")]


def test_neither_downtime_nor_a_jump_of_the_wall_clock_makes_devices_silent(ward):
    ward.live("w1")
    ward.now += 3 * DAY
    ward.wait(1)
    assert ward.alerts() == []


def test_a_device_that_was_assigned_but_never_speaks_is_missed(ward):
    ward.enrol("ann", "w1")
    ward.wait(120)
    assert kinds(ward) == [("ann", "device_silent")]
    ward.do(enrolment.assign, "ann", "w2")
    assert ward.alerts() == []


@pytest.mark.parametrize(("days_ago", "told"), [(0, ["alert.opened"]), (30, [])])
def test_history_pages_nobody(ward, days_ago, told):
    start = START - days_ago * DAY - 4 * 3600
    ward.send("w1", off_wrist(240, start))
    assert kinds(ward) == [("w1", "off_wrist")]
    assert types(ward) == told
    assert bool(ward.outbox("mqtt")) == bool(told)


def off_wrist(minutes, start):
    return [epoch._replace(off_wrist=True) for epoch in epochs_of([0] * minutes, start=start)]


def test_a_wearable_that_is_still_off_after_a_long_backlog_is_news(ward):
    ward.send("w1", off_wrist(600, START - 20 * 3600))
    assert types(ward) == []
    ward.send("w1", off_wrist(600, START - 10 * 3600))
    for _ in range(2):  # the job sends what it has seen twice
        ward.wait(0)
    assert types(ward) == ["alert.opened"]


def test_a_wearable_that_is_worn_again_at_the_end_of_a_backlog_is_no_news(ward):
    ward.send("w1", off_wrist(1199, START - 20 * 3600) + epochs_of([500], start=START - 60))
    for _ in range(2):
        ward.wait(0)
    assert types(ward) == []


def test_taking_a_device_away_ends_its_alerts_and_the_live_state(ward):
    ward.enrol("ann", "w1", since=START - DAY)
    ward.send("w1", off_wrist(240, START - 4 * 3600))
    with ward.context.write() as tx:
        enrolment.release(tx, "oak", "w1")
    assert types(ward) == ["alert.opened", "alert.resolved", "alert.opened"]
    assert kinds(ward) == [("ann", "no_device")]
    states = [body for topic, body, _ in ward.outbox("mqtt") if topic == "sleepward/oak/ann/state"]
    assert json.loads(states[-1])["state"] == "missing"


def test_a_silent_sites_alert_ends_when_nobody_is_left_to_miss(ward):
    for device in ("w1", "w2"):
        ward.live(device)
    ward.wait(120)
    for device in ("w1", "w2"):
        assert kinds(ward) == [(None, "site_silent")]
        ward.do(enrolment.discharge, device)
    assert ward.alerts() == []


def test_a_replayed_device_is_not_missed_and_its_old_battery_level_is_no_news(ward):
    ward.send("w1", epochs_of([5] * 10, start=START - 30 * DAY), battery=3)
    ward.wait(600)
    assert ward.alerts() == []


def test_quiet_hours_hold_a_notice_until_they_end_on_the_local_clock(new_ward):
    ward = new_ward(timezone=ZoneInfo("Europe/Berlin"), quiet_hours="22:00-07:00")
    ward.now = at("2026-03-28T23:00+01:00")
    ward.live("w1", battery=5)
    morning = at("2026-03-29T07:00+02:00")
    assert types(ward, due_by=morning - 1) == []
    assert types(ward, due_by=morning) == ["alert.opened"]
    assert "sleepward/oak/w1/alerts" in [topic for topic, *_ in ward.outbox("mqtt", due_by=0)]

    ward.live("w2")
    ward.wait(121)
    assert [notice["alert"]["kind"] for notice in ward.notices(due_by=ward.now)] == ["site_silent"]


def test_a_target_hears_only_its_own_sites_and_people_only_calls_to_act(new_ward):
    mail = {"name": "mail", "apprise": "json://127.0.0.1:9"}
    rhythm = HOOK | {"name": "rhythm", "categories": ["rhythm"]}
    ward = new_ward(notify=[HOOK | {"sites": ["elm"]}, mail, rhythm])
    ward.live("w1", battery=5)
    act(ward, "acknowledge")
    assert types(ward) == types(ward, channel="notify:rhythm") == []
    assert types(ward, channel="notify:mail") == ["alert.opened"]


def test_each_site_gets_one_digest_a_morning(new_ward):
    ward = new_ward(digest_time="09:00", rest_scorer="cole-kripke+median-cascade")
    ward.now = at("2026-03-02T08:59Z")
    evening = at("2026-03-01T12:00Z")
    ward.enrol("ann", "w1", since=evening, display_name="Ann")
    ward.enrol("bob", display_name="Bob")
    # Cole-Kripke keeps the first four and last two still minutes awake.
    ward.send("w1", epochs_of([500] * 600 + [0] * 486 + [500] * 173, start=evening), battery=5)
    for _ in range(3):
        ward.wait(1)
        ward.restart()
    (digest,) = [notice for notice in ward.notices() if notice["type"] == "digest"]
    assert digest["id"] == "digest-oak-2026-03-02"
    assert digest["text"].splitlines() == [
        "Needs attention:",
        "- Ann: The battery of device w1 is down to 5%. Charge it soon.",
        "",
        "Last night:",
        "- Ann: slept 8 h.",
        "- Bob: no summary yet; still resting, or no data.",
    ]


def test_live_states_are_published_when_they_change_and_withdrawn_on_silence(ward):
    for count in (900, 900, 0, 0, 0, 0, 0, 0):
        ward.wait(1)
        ward.live("w1", count)
    ward.wait(120)
    states = [json.loads(body) for topic, body, kept in ward.outbox("mqtt") if kept]
    assert [(state["state"], state["rest"]) for state in states] == [
        ("wake", False),
        ("sleep", True),
        ("missing", None),
    ]
