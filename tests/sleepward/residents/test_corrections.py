"""Time away and corrected nights, on simulated residents whose baseline is ready."""

import json
import shutil
import zipfile
from datetime import UTC, date, datetime
from statistics import median

import pytest

from dashboards.ward.board import Board
from sleepward.demo.simulator import simulated_ward
from sleepward.maintenance.archive import write_archive
from sleepward.processing.reaggregation import reaggregate
from sleepward.residents import enrolment, staff_corrections
from sleepward.residents.staff_actions import answer_alert
from sleepward.settings import UTC_ZONE
from storage.journal import Journal
from storage.queries import expiry
from storage.tables import exclusions, past_monitors
from storage.tables.influx_repairs import repairs_of
from storage.tables.progress import get_checkpoint
from stream_scoring.daily.state import load_state
from stream_scoring.errors import InputError
from tests.sleepward.residents.test_residents import DAY, HOUR, nights
from tests.support.access import WebApp
from tests.support.maintenance import send, subject_of
from tests.support.streams import START, epochs_of
from tests.support.wards import Ward

NOON = START - START % DAY + 12 * HOUR  # of 1 March
SETTINGS = {"rest_scorer": "sadeh+median-cascade", "influx": "http://127.0.0.1:9"}
CALM = simulated_ward(UTC_ZONE, NOON + 90 * DAY)[1]
WANDERING = simulated_ward(UTC_ZONE, NOON - 90 * DAY)[1]  # the same person, up for 2 h each night


@pytest.fixture(scope="module")
def settled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("settled")
    with Journal(folder, create=True) as journal:
        ward = Ward(journal, **SETTINGS)
        ward.now = NOON - 9 * DAY
        ward.enrol("ann", "w1", not_up=True, active_at_night=False)
        send(ward, "w1", CALM.epochs(NOON - 9 * DAY, NOON), 1440)
        assert ward.alerts() == []
    return folder


@pytest.fixture
def ward(settled, tmp_path):
    with Journal(shutil.copytree(settled, tmp_path / "data")) as journal:
        ward = Ward(journal, **SETTINGS)
        ward.now = NOON
        yield ward


def live(ward, who, hours):
    send(ward, "w1", who.epochs(ward.now - 30, ward.now + hours * HOUR - 30), 240)


def in_a_drawer(ward, hours):
    send(
        ward,
        "w1",
        epochs_of([0] * 60 * hours, start=CALM.epochs(ward.now - 30, ward.now + 60)[0].time),
        240,
    )


def do(ward, action, *arguments):
    with ward.context.write() as tx:
        return action(tx, "nina", subject_of(ward, "ann"), *arguments)


def kinds(ward, unresolved=True):
    return [alert.kind for alert in ward.alerts(unresolved)]


def row(ward):
    return Board(lambda _: UTC, lambda: ward.now).changes(ward.journal)["rows"][0]


@pytest.mark.parametrize("device", ["in a drawer", "silent", "worn by a wanderer"])
def test_time_away_raises_nothing_and_leaves_the_baseline_as_it_was(ward, device):
    before, alerts = nights(ward, "ann"), ward.alerts(False)
    do(ward, staff_corrections.mark_away)
    states = len(ward.outbox("mqtt"))
    if device == "silent":
        ward.wait(72 * 60)
    else:
        in_a_drawer(ward, 72) if device == "in a drawer" else live(ward, WANDERING, 72)
    shown = row(ward)
    assert (shown["now"]["label"], shown["device"]["ok"]) == ("Away", True)
    assert (shown["group"] == "watch") == (device == "worn by a wanderer")
    assert len(ward.outbox("mqtt")) == states
    do(ward, staff_corrections.mark_back)
    ward.wait(1)
    live(ward, CALM, 8)
    ward.uptime += 7 * HOUR  # the gap's grace
    live(ward, CALM, 18)
    *_, first, second, third, back = nights(ward, "ann")
    assert [night.invalid_reason for night in (first, second, third, back)] == ["away"] * 3 + [None]
    slept = [night.total_sleep_minutes for night in before if night.valid]
    assert (back.usual.days, back.usual.total_sleep_minutes) == (len(slept), round(median(slept)))
    assert ward.alerts(False) == alerts


def test_time_away_that_is_entered_afterwards_withdraws_its_alerts_and_can_be_removed(ward):
    live(ward, WANDERING, 26)
    in_a_drawer(ward, 6)
    raised = sorted(kinds(ward))
    assert raised == ["broken_night", "no_movement"]
    do(ward, staff_corrections.mark_away, NOON, ward.now)
    assert (kinds(ward), nights(ward, "ann")[-1].invalid_reason) == ([], "away")
    assert all(alert.withdrawn for alert in ward.alerts(False)[-2:])
    do(ward, staff_corrections.remove_away, NOON)
    assert (sorted(kinds(ward)), nights(ward, "ann")[-1].valid) == (raised, True)


def test_what_still_holds_after_the_return_is_raised_again(ward):
    live(ward, WANDERING, 22)
    in_a_drawer(ward, 6)
    do(ward, staff_corrections.mark_away)
    assert kinds(ward) == []
    do(ward, staff_corrections.mark_back)  # it was a slip
    assert sorted(kinds(ward)) == ["broken_night", "no_movement"]
    do(ward, staff_corrections.mark_away, None, ward.now + 2 * HOUR)
    in_a_drawer(ward, 2)
    ward.wait(1)
    assert (subject_of(ward, "ann").away_since, kinds(ward)) == (None, [])
    live(ward, WANDERING, 18)
    assert kinds(ward) == ["broken_night"]
    in_a_drawer(ward, 6)
    assert "no_movement" in kinds(ward)


def test_a_device_that_is_silent_or_gone_is_missed_again_on_return(ward):
    do(ward, staff_corrections.mark_away)
    ward.wait(600)
    do(ward, staff_corrections.mark_back)
    ward.wait(30)
    assert kinds(ward) == []
    ward.wait(100)
    assert kinds(ward) == ["device_silent"]
    do(ward, staff_corrections.mark_away)
    ward.enrol("bob", "w1")
    assert kinds(ward) == []
    do(ward, staff_corrections.mark_back)
    assert kinds(ward) == ["no_device"]


@pytest.mark.parametrize(("hours", "is_final"), [(21, False), (28, True)])
def test_an_excluded_night_takes_its_alert_along_and_both_can_be_put_back(ward, hours, is_final):
    live(ward, WANDERING, hours)
    measured, (alert,) = nights(ward, "ann")[-1], ward.alerts()
    assert (measured.final, row(ward)["night"]["valid"]) == (is_final, True)
    do(ward, staff_corrections.correct_night, date(2026, 3, 1), None, True)
    assert (nights(ward, "ann")[-1].invalid_reason, kinds(ward)) == ("excluded by staff", [])
    with ward.context.read() as tx:
        assert repairs_of(tx.db, "oak", "ann")[-1].since <= NOON
    do(ward, staff_corrections.correct_night, date(2026, 3, 1), None, False)
    assert nights(ward, "ann")[-1].valid
    assert [(each.id, each.withdrawn) for each in ward.alerts()] == [(alert.id, False)]


def test_a_correction_does_not_open_what_staff_have_ended(ward):
    live(ward, WANDERING, 28)
    with ward.context.write() as tx:
        answer_alert(tx, "nina", ward.alerts()[0].id, "resolve")
    do(ward, staff_corrections.correct_night, date(2026, 2, 27), None, True)
    assert kinds(ward) == []


def test_resuming_a_past_monitor_gives_what_the_whole_history_does(ward):
    live(ward, WANDERING, 24)
    ann, (alert,) = subject_of(ward, "ann"), ward.alerts()
    with ward.context.write() as tx:
        checkpoint = get_checkpoint(tx.db, "monitors", ann.key)
        tx.db.execute(
            "INSERT INTO past_monitors VALUES (?, 9999, ?, ?)", (ann.key, ward.now, checkpoint)
        )
    resumed_at = ward.now
    live(ward, WANDERING, 72)
    with ward.context.write() as tx:
        exclusions.set_excluded(tx.db, ann.key, "2026-03-04", True)
        whole, resumed = (
            reaggregate(tx, ann, ward.now - DAY, is_rescored=x) for x in (True, False)
        )
    assert (whole.resumed_at, resumed.resumed_at) == (0, resumed_at)
    assert resumed.records == whole.records != []
    assert load_state(resumed.checkpoint).habits == load_state(whole.checkpoint).habits
    assert list(resumed.active) == list(whole.active) == [alert.kind]


def test_a_correction_that_goes_through_the_whole_history_spares_the_next_one_that(ward):
    ann = subject_of(ward, "ann")
    with ward.context.write() as tx:
        past_monitors.forget_after(tx.db, ann.key, 0)
    do(ward, staff_corrections.correct_night, date(2026, 2, 27), None, True)
    with ward.context.read() as tx:
        assert reaggregate(tx, ann, NOON - DAY, is_rescored=False).resumed_at > NOON - 5 * DAY


def test_an_excluded_night_leaves_the_later_baselines(ward):
    live(ward, CALM, 3)
    *earlier, last = nights(ward, "ann")
    do(ward, staff_corrections.correct_night, date.fromisoformat(earlier[-1].date), None, True)
    assert nights(ward, "ann")[-1].usual.days == last.usual.days - 1


async def test_a_final_night_takes_its_true_times_at_once(ward):
    client, path = WebApp(ward).token("nina", "carer"), "/api/v1/sites/oak/residents/ann"

    async def night():
        return next(
            n for n in (await client.get(f"{path}/nights")).json() if n["date"] == "2026-02-27"
        )

    measured = await night()
    times = {"bed_time": "2026-02-27T23:30:00+00:00", "get_up_time": "2026-02-28T05:00:00+00:00"}
    for method, route in (("POST", "diary"), ("PUT", "nights/2026-02-27")):
        assert (await client.request(method, f"{path}/{route}", json=times)).status_code == 204
        wanted = times | {"time_in_bed_minutes": 330, "bed_time_source": "diary", "final": True}
        assert (await night()).items() >= wanted.items()
        await client.put(f"{path}/nights/2026-02-27", json={})
        assert await night() == measured
    for route, body, words in (
        ("nights/2026-02-26", times, "do not lie in the night"),
        ("nights/2025-01-01", {"excluded": True}, "no night"),
        ("nights/2026-02-27", {"bed_time": times["bed_time"]}, "give both"),
    ):
        assert words in (await client.put(f"{path}/{route}", json=body)).json()["detail"]


def test_senseless_times_away_are_refused(ward):
    for action, times, words in (
        (staff_corrections.mark_away, [NOON + 60], "ahead of time"),
        (staff_corrections.mark_away, [NOON, NOON - 60], "must follow"),
        (staff_corrections.mark_back, [], "not marked as away"),
        (staff_corrections.remove_away, [NOON], "no time away"),
    ):
        with pytest.raises(InputError, match=words):
            do(ward, action, *times)


def test_both_are_archived_and_expire_and_a_discharge_ends_the_time_away(ward, tmp_path):
    do(ward, staff_corrections.correct_night, date(2026, 2, 27), None, True)
    do(ward, staff_corrections.mark_away, NOON - HOUR)
    do(ward, staff_corrections.mark_away)
    ann = ward.do(enrolment.discharge, "ann")
    with ward.context.write() as tx:
        write_archive(tx, ann, tmp_path / "ann.zip")
        expiry.delete_old_summaries(tx.db, ann.key, NOON + 1, "2026-02-28")
        left = exclusions.read_exclusions(tx.db, ann.key)
    with zipfile.ZipFile(tmp_path / "ann.zip") as archive:
        held = json.loads(archive.read("resident.json"))
    since, until = (datetime.fromtimestamp(at, UTC).isoformat() for at in (NOON - HOUR, NOON))
    assert (held["away"], held["away_since"]) == ([{"since": since, "until": until}], None)
    assert (held["excluded_nights"], left.away, left.nights) == (["2026-02-27"], [], [])


def test_a_swap_takes_an_urgent_alert_to_the_right_person(ward):
    ward.enrol("bob", "w2", since=NOON - 2 * DAY)
    ward.send("w2", CALM.epochs(NOON - 2 * DAY, NOON + 5 * HOUR)[:2880])
    in_a_drawer(ward, 5)
    ward.send("w2", CALM.epochs(NOON, ward.now - 60))
    assert [(alert.subject, alert.kind) for alert in ward.alerts()] == [("ann", "no_movement")]
    for since in (ward.now - 600, NOON - HOUR):
        with ward.context.write() as tx:
            enrolment.swap(tx, "oak", ("w1", "w2"), since)
    assert [(alert.subject, alert.kind) for alert in ward.alerts()] == [("bob", "no_movement")]
    assert ("alert.opened", "bob") in [(n["type"], n["resident"]["id"]) for n in ward.notices()]
