"""Wrong clocks, and devices that report only now and then."""

import json

import pytest

from dashboards.ward.board import Board
from ingest.messages.delivery import Delivery
from sleepward.alerts import lifecycle
from storage.tables.alerts import open_from_history
from storage.tables.subjects import find_subject
from stream_scoring.daily.records import Finding
from tests.support.streams import START, epochs_of

HOUR, DAY = 3600, 86_400


@pytest.fixture
def ward(ward):
    ward.enrol("ann", "w1", since=START - 400 * DAY)
    return ward


def stamped(ward, start, device="w1"):
    body = json.dumps({"start": start, "epoch_seconds": 60, "counts": [100]}).encode()
    ward.deliver([Delivery(f"sleepward/oak/{device}/epochs", body, 0)])


def run_slow(ward, seconds, minutes):
    for _ in range(minutes):
        ward.wait(1)
        stamped(ward, ward.now - 60 - seconds)


def upload(ward, minutes, burst=False, slow=0):
    ward.wait(minutes)
    epochs = epochs_of([100] * minutes, start=ward.now - minutes * 60 - slow)
    for message in [[epoch] for epoch in epochs] if burst else [epochs]:
        ward.send("w1", message)


def kinds(ward):
    return [alert.kind for alert in ward.alerts()]


def row(ward):
    board = Board(ward.context.settings.zone_of, lambda: ward.now)
    return next(each for each in board.changes(ward.journal)["rows"] if each["id"] == "ann")


@pytest.mark.parametrize(
    ("stamp", "cause"),
    [
        (lambda now: now + HOUR, "about 1 h fast"),
        (lambda now: now * 1000, "in milliseconds"),
        (lambda now: now * 10**6, "nanoseconds"),
        (lambda now: now - START, "is not set"),
    ],
)
def test_a_refused_time_names_its_cause_and_is_never_taken_for_silence(ward, stamp, cause):
    for _ in range(5):
        ward.wait(50)
        stamped(ward, stamp(ward.now))
    (alert,) = ward.alerts(unresolved=False)
    assert (alert.subject, alert.kind, cause in alert.message) == ("ann", "device_clock", True)
    assert row(ward)["device"]["health"] == "Clock wrong"
    ward.live("w1")
    assert [notice["type"] for notice in ward.notices()] == ["alert.opened", "alert.resolved"]


def test_a_new_device_with_a_wrong_clock_shows_up_and_can_still_fall_silent(ward):
    stamped(ward, ward.now * 1000, "new")
    assert [(alert.subject, alert.kind) for alert in ward.alerts()] == [("new", "device_clock")]
    for _ in range(3):
        ward.wait(45)
        ward.live("w1")
    assert kinds(ward) == ["device_clock", "device_silent"]


def test_one_stray_time_among_good_ones_raises_nothing(ward):
    for _ in range(3):
        ward.wait(1)
        ward.live("w1")
        stamped(ward, 0)
    assert ward.alerts(unresolved=False) == []


@pytest.mark.parametrize(("slow", "said"), [(HOUR, "1 h slow"), (365 * DAY, "365 days slow")])
def test_a_slow_clock_is_named_and_its_wearer_stays_on_the_page(ward, slow, said):
    run_slow(ward, slow, 8)
    (alert,) = ward.alerts()
    assert (alert.kind, said in alert.message, alert.from_history) == ("device_clock", True, False)
    assert row(ward)["now"]["detail"].startswith("as of ")
    ward.live("w1")
    assert ward.alerts() == []


def test_a_clock_that_is_put_back_an_hour_is_found_while_its_epochs_still_clash(ward):
    upload(ward, 90)
    run_slow(ward, HOUR, 8)
    assert kinds(ward) == ["device_clock"]


def test_a_backlog_is_no_slow_clock_however_slowly_it_catches_up(ward):
    epochs = epochs_of([100] * 60, start=ward.now - 3 * HOUR)
    for first in range(0, 60, 2):
        ward.wait(1)
        ward.send("w1", epochs[first : first + 2])
    assert ward.alerts(unresolved=False) == []


@pytest.mark.parametrize("burst", [False, True], ids=["one message", "a burst"])
def test_an_hourly_gateway_is_recent_until_it_misses_a_report(ward, burst):
    for _ in range(3):
        upload(ward, 60, burst)
    ward.wait(59)
    assert (row(ward)["now"]["label"] != "No recent data", ward.alerts()) == (True, [])
    ward.wait(16)
    assert row(ward)["now"]["label"] == "No recent data"


def test_an_hourly_gateway_can_have_a_slow_clock_too(ward):
    for _ in range(3):
        upload(ward, 60, slow=HOUR)
    assert kinds(ward) == ["device_clock"]


def test_a_device_that_reports_every_four_hours_is_silent_only_once_it_is_late(ward):
    for _ in range(3):
        upload(ward, 240)
    before = len(ward.alerts(unresolved=False))
    upload(ward, 240)
    ward.wait(314)
    assert len(ward.alerts(unresolved=False)) == before
    ward.wait(1)
    assert kinds(ward) == ["device_silent"]


def test_neither_one_outage_nor_a_watch_that_loses_data_sets_the_interval(ward):
    for minutes in (1, 1, 1, 100):
        upload(ward, minutes)
    for _ in range(3):
        ward.wait(100)
        ward.live("w1")
    ward.wait(15)
    assert row(ward)["now"]["label"] == "No recent data"


def find_live(ward, at):
    ward.do(
        lambda tx, ann: lifecycle.open_alert(tx, "oak", ann, Finding("k", "live", at, "Up")), "ann"
    )


def sent(ward):
    return [n["type"] for n in ward.notices() if n["alert"]["kind"] == "k"]


@pytest.mark.parametrize(("slow", "minutes"), [(2 * HOUR, 1), (30 * DAY, 8)])
def test_a_live_alert_under_a_slow_clock_is_sent(ward, slow, minutes):
    run_slow(ward, slow, minutes)
    find_live(ward, ward.now - slow)
    for _ in range(3):
        ward.wait(0)
    assert sent(ward) == ["alert.opened"]


def test_a_live_alert_that_the_rest_of_its_backlog_ends_is_not_sent(ward):
    run_slow(ward, 3 * HOUR, 1)
    find_live(ward, at := ward.now - 3 * HOUR)
    ward.wait(0)
    ward.do(lambda tx, _: lifecycle.clear(tx, "oak", "ann", "k", at + 600), "ann")
    ward.wait(0)
    assert sent(ward) == []


def test_alerts_too_old_to_be_sent_are_not_read(ward):
    ward.enrol("bea")  # only ever imported
    ward.live("w1")
    for resident, category, hours in (
        ("ann", "rhythm", 11),
        ("ann", "rhythm", 13),
        ("ann", "live", 13),
        ("bea", "live", 13),
    ):
        finding = Finding(f"{resident} {category} {hours}", category, ward.now - hours * HOUR, "")
        with ward.context.write(notifies=False) as tx:
            lifecycle.open_alert(tx, "oak", find_subject(tx.db, resident), finding)
    with ward.context.read() as tx:
        read = open_from_history(tx.db, ward.now - 12 * HOUR)
    assert {alert.kind for alert in read} == {"ann rhythm 11", "ann live 13"}
