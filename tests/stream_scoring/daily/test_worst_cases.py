"""Worsening, residents without one regular night, and changes of scorer or device."""

import numpy as np
import pytest

from stream_scoring.daily.monitor import Monitor, Policy
from stream_scoring.daily.report import alerts_of
from stream_scoring.epochs import State
from tests.support.days import BERLIN, Days


def bedbound(length):
    """Always resting: asleep at night and for two naps, and otherwise awake in bed."""
    days = Days(length).awake_in_bed(0, 0, 24 * (length + 1)).nights(bed=22, get_up=30)
    for day in range(length + 1):
        days.asleep(day, 10, 11).asleep(day, 14, 15)
    return days


def in_bouts(length):
    days = Days(length)
    for day in range(length):
        for start in (14, 20, 25, 31.5):
            days.asleep(day, start + day % 3 / 2, start + day % 3 / 2 + 2)
    return days


def test_a_sleepless_night_after_two_broken_ones_is_one_update():
    days = Days(12).nights().up(7, 25, 27).up(8, 25, 27).up(9, 23, 29.5)
    (alert,) = days.alerts()
    (update,) = alert.updates
    assert (alert.kind, alert.severity) == ("broken_night", "warning")
    assert update.message == "Slept only 1 h 30 min in the night of Wed 14 Jan; usually about 8 h."
    assert days.at(9, 29.5) < update.at <= days.at(9, 32)


def test_almost_no_sleep_is_urgent_without_a_baseline_and_under_an_open_alert():
    (first_night,) = Days(3).nights().up(0, 23, 30.5).alerts()
    assert first_night.message == "Only 30 min of sleep in 24 h, including the night of Mon 5 Jan."
    (later,) = Days(11).nights().up(7, 25, 27).up(8, 23, 31).alerts()
    assert [first_night.severity, later.severity, later.updates[0].severity] == ["urgent"] * 3


def test_activity_that_falls_much_further_is_an_update():
    (alert,) = Days(13).nights().scale(8, 0.4).scale(9, 0.35).scale(10, 0.1).alerts()
    assert [update.message for update in alert.updates] == [
        "Much less active on Thu 15 Jan: about 10% of the usual movement."
    ]


def test_a_provisional_alert_that_the_finals_disprove_is_withdrawn():
    days = Days(10).nights()
    days.provisional = Days(10).nights().up(7, 23, 28)
    (alert,) = days.alerts()
    assert (alert.kind, alert.withdrawn) == ("short_night", True)
    assert (alert.raised_at, alert.cleared_at) == (days.at(7, 31.5), days.at(7, 33))


def test_a_morning_is_judged_while_a_gap_holds_back_the_finals_of_the_night_before():
    days = Days(9).nights().up(8, 25, 27)
    monitor, first = Monitor(BERLIN, Policy()), int(days.time[0])
    events = monitor.advance(days.scored().minutes, first, days.at(7, 20), days.at(8, 31))
    assert [(a.kind, a.provisional) for a in alerts_of(events)] == [("broken_night", True)]
    events += monitor.advance(days.scored().minutes, first, days.at(8, 36), days.at(8, 37))
    assert alerts_of(events) == [a for a in days.alerts() if not (a.provisional or a.withdrawn)]


@pytest.mark.parametrize(("resident", "hours"), [(bedbound, 10), (in_bouts, 8)])
def test_someone_without_a_main_night_has_a_baseline_of_24_h_and_no_alerts(resident, hours):
    report = resident(10).report()
    night = report.nights[-2]
    assert (report.alerts, night.valid, night.main_night) == ([], True, False)
    slept, usual, is_daily = night.headline_sleep()
    assert is_daily
    assert (slept, usual) == pytest.approx((hours * 60, hours * 60), abs=61)


@pytest.mark.parametrize(
    ("disrupt", "kind"),
    [
        (lambda days: days.awake_in_bed(8, 22, 30), "short_night"),
        (lambda days: days.awake_in_bed(8, 25, 27.5), "broken_night"),
        (lambda days: days.scale(8, 0.3), "activity_fall"),
    ],
)
def test_a_bedbound_resident_gets_alerts(disrupt, kind):
    assert [alert.kind for alert in disrupt(bedbound(11)).alerts()] == [kind]


def test_taking_to_bed_for_a_whole_day_is_an_alert():
    (alert,) = Days(11).nights().asleep(8, 7, 23).alerts()
    assert alert.message.startswith("Much less active on Tue 13 Jan: almost none of the usual")


def test_a_short_doze_is_not_a_shifted_night():
    (alert,) = Days(11).nights().up(8, 23, 31).asleep(8, 21, 22.5).alerts()
    assert alert.kind == "short_night"


def test_limits_widen_for_someone_whose_nights_vary():
    regular, varied = Days(11).nights(), Days(11).nights()
    for day, hours in enumerate((0, 3, 1.5, 0, 3, 0, 1.5, 3)):
        varied.awake_in_bed(day, 23, 23 + hours).up(day, 31 - hours, 31)
    assert len(regular.up(8, 25, 27).alerts()) == 1
    assert varied.up(8, 25, 27).alerts() == []


@pytest.mark.parametrize(
    ("regular_days", "words"), [(0, "Little daily"), (14, "much less regular")]
)
def test_a_weak_or_failing_rhythm_is_one_quiet_notice(regular_days, words):
    days, random = Days(regular_days + 24).nights(range(regular_days)), np.random.default_rng(2)
    for day in range(regular_days, days.days + 1):
        for start in random.choice(12, 4, replace=False):
            days.asleep(day, 2 * start, 2 * start + 2)
    (notice,) = [alert for alert in days.alerts() if alert.kind == "weak_rhythm"]
    assert (notice.severity, notice.cleared_at) == ("notice", None)
    assert words in notice.message


def test_a_recorded_change_of_device_is_no_fall_in_activity_but_a_later_fall_is():
    days = Days(17).nights().scale(14, 0.3)
    days.count[days.time >= days.at(8, 11)] *= 0.2
    first, end = int(days.time[0]), int(days.time[-1])
    monitor = Monitor(BERLIN, Policy(), device_changes=[days.at(8, 11)])
    (alert,) = alerts_of(monitor.close(days.scored().minutes, first, end))
    assert alert.message == "Much less active on Mon 19 Jan: about 30% of the usual movement."
    assert "Tue 13 Jan" in days.alerts()[0].message


def test_a_new_scorers_sleep_totals_raise_nothing_and_become_the_usual():
    days = Days(15).nights()
    is_new = days.time >= days.at(8, 12)
    days.sleep[is_new & (days.time // 60 % 5 < 3)] = State.WAKE
    read, first = days.scored().minutes, int(days.time[0])
    monitor = Monitor(BERLIN, Policy())
    monitor.advance(read, first, days.at(8, 12), days.at(8, 12))
    monitor.change_scorer(days.at(8, 12))
    events = monitor.close(read, first, int(days.time[-1]))
    assert alerts_of(events) == []
    usual = [event.usual for event in events if getattr(event, "usual", None)][-1]
    assert usual.total_sleep_minutes == 192
    assert usual.days > 10
    assert days.alerts() != []
