import numpy as np
import pytest

from stream_scoring.epochs import State
from tests.support.days import Days


def usual(days=12, **options):
    return Days(days, **options).nights()


def moved(days, which, bed, get_up):
    for day in which:
        days.up(day, 23, 31)
    return days.nights(which, bed, get_up)


def test_regular_weeks_raise_nothing():
    assert usual(30).report().alerts == []


@pytest.mark.parametrize(
    ("disrupt", "kind", "message"),
    [
        (
            lambda days: days.up(8, 25, 27 + 1 / 6),
            "broken_night",
            "Up for 2 h 10 min in the night of Tue 13 Jan; usually under 10 min.",
        ),
        (
            lambda days: moved(days, [8], 27, 35),
            "timing_shifted",
            "Slept about 4 h later: in bed from 03:00 to 11:00 on Wed 14 Jan; "
            "usually 23:00 to 07:00.",
        ),
        (
            lambda days: moved(days, [8], 19, 27),
            "timing_shifted",
            "Slept about 4 h earlier: in bed from 19:00 to 03:00 on Wed 14 Jan; "
            "usually 23:00 to 07:00.",
        ),
        (
            lambda days: moved(days, [8], 25.5, 28.5),
            "short_night",
            "Slept only 3 h in the night of Tue 13 Jan; usually about 8 h.",
        ),
        (
            lambda days: days.up(8, 23, 31),
            "short_night",
            "No sleep seen in 24 h, including the night of Tue 13 Jan.",
        ),
        (
            lambda days: days.awake_in_bed(8, 24, 25.5).awake_in_bed(8, 27, 28.5),
            "restless_night",
            "Restless in the night of Tue 13 Jan: awake for 3 h after falling asleep; "
            "usually about 5 min.",
        ),
        (
            lambda days: days.scale(8, 0.3),
            "activity_fall",
            "Much less active on Tue 13 Jan: about 30% of the usual movement.",
        ),
        (
            lambda days: days.asleep(8, 10, 12).asleep(8, 17, 19),
            "daytime_sleep",
            "Slept 4 h during the day on Tue 13 Jan; usually hardly at all.",
        ),
    ],
)
def test_one_disruption_is_one_alert_by_the_next_day(disrupt, kind, message):
    days = disrupt(usual(13))
    (alert,) = days.alerts()
    assert (alert.kind, alert.message) == (kind, message)
    assert days.at(8, 24) < alert.raised_at < days.at(8, 48)
    assert days.at(9, 24) < alert.cleared_at < days.at(10, 48)


def test_a_reversed_day_replaces_the_mornings_alert_of_a_sleepless_night():
    days = moved(usual(13), [8], 33, 40)
    sleepless, reversed_day = days.alerts()
    assert (sleepless.kind, sleepless.raised_at) == ("short_night", days.at(8, 32))
    assert (sleepless.cleared_at, sleepless.withdrawn) == (reversed_day.raised_at, False)
    assert reversed_day.message == (
        "Day and night reversed: in bed from 09:00 to 16:00 on Wed 14 Jan; usually 23:00 to 07:00."
    )
    assert days.at(9, 24) < reversed_day.cleared_at < days.at(10, 48)


def test_no_alert_comes_before_the_baseline_has_enough_valid_days():
    assert usual().up(4, 25, 27.5).alerts() == []
    assert len(usual().up(5, 25, 27.5).alerts()) == 1
    assert usual().up(5, 25, 27.5).unworn(2, 23, 31).alerts() == []
    assert len(usual().up(4, 25, 27.5).alerts(baseline_days=3)) == 1


def test_a_spell_does_not_become_the_baseline_but_a_lasting_habit_does():
    days = moved(usual(30), range(6, 30), 27, 35)
    report = days.report()
    (alert,) = report.alerts
    assert report.nights[18].usual.bed_clock_minutes == 23 * 60
    assert days.at(19, 24) < alert.cleared_at < days.at(19, 48)
    assert report.nights[20].usual.bed_clock_minutes == 3 * 60


def test_a_habit_of_most_nights_stops_alerting_in_the_end():
    days = usual(70)
    for day in range(7, 70):
        if day % 5 < 3:
            days.up(day, 25, 27)
    alerts = days.alerts()
    assert alerts[0].kind == "broken_night"
    assert alerts[-1].raised_at < days.at(49, 0)


def test_bad_nights_do_not_hide_a_fall_in_activity():
    days = usual(14).scale(10, 0.3)
    for day in range(8, 12):
        days.up(day, 25, 27.5)
    assert [alert.kind for alert in days.alerts()] == ["broken_night", "activity_fall"]


def test_bad_nights_that_turn_into_a_moved_day_replace_their_alert():
    broken, moved_day = moved(usual(14).up(8, 25, 27.5), range(9, 14), 32, 39).alerts()
    assert (broken.kind, moved_day.kind) == ("broken_night", "day_night_reversed")
    assert (broken.cleared_at, moved_day.cleared_at) == (moved_day.raised_at, None)


def test_days_without_data_do_not_clear_an_alert():
    days = usual(14).up(8, 25, 27.5).unworn(9, 12, 24 * 6, State.MISSING)
    assert [alert.cleared_at for alert in days.alerts()] == [None]


def test_a_slow_decline_is_found_though_no_day_stands_out():
    days = usual(56)
    for day in range(14, 57):
        days.scale(day, 0.985 ** (day - 14))
    (alert,) = days.alerts()
    assert alert.kind == "slow_decline"
    assert days.at(35, 0) < alert.raised_at < days.at(49, 0)


def test_ordinary_variation_over_months_is_no_decline():
    days = usual(90)
    for day, factor in enumerate(np.random.default_rng(3).lognormal(0, 0.2, 90)):
        days.scale(day, factor)
    assert days.alerts() == []


def test_a_sharp_lasting_fall_is_not_also_a_slow_decline():
    days = usual(60)
    for day in range(25, 61):
        days.scale(day, 0.3)
    assert [alert.kind for alert in days.alerts()] == ["activity_fall"]


@pytest.mark.parametrize(("first", "body_hours"), [("2026-03-20", 1), ("2026-10-16", -1)])
@pytest.mark.parametrize("follows_clock", [True, False])
def test_a_clock_change_adds_nothing_to_an_ordinary_late_or_early_night(
    first, body_hours, follows_clock
):
    hours = body_hours * (-1.75 if follows_clock else 2.75)
    days = moved(usual(13, first=first), [9, 10], 23 + hours, 31 + hours)
    assert days.alerts() == []


@pytest.mark.parametrize("state", [State.OFF_WRIST, State.MISSING])
@pytest.mark.parametrize(
    ("start", "end"), [(8, 20), (21, 27), (22, 33), (25, 28), (26, 40), (12, 84), (23.2, 30.8)]
)
def test_an_unworn_spell_is_one_device_alert_and_no_rhythm_alert(state, start, end):
    days = usual(13).unworn(8, start, end, state)
    (alert,) = days.report().alerts
    assert (alert.category, alert.raised_at) == ("device", days.at(8, start + 2))
    assert alert.kind == ("off_wrist" if state == State.OFF_WRIST else "no_data")
    assert alert.cleared_at == days.at(8, end) + 600


@pytest.mark.parametrize(("start", "end"), [(9, 13), (8, 20), (18, 27), (26, 36), (12, 84)])
@pytest.mark.parametrize(("state", "count"), [(State.SLEEP, 0), (State.WAKE, 500)])
def test_a_stuck_sensor_or_an_unflagged_bare_wrist_raises_no_rhythm_alert(start, end, state, count):
    days = usual(13)
    assert days.put(days.rows(8, start, end), state, state, count).alerts() == []


def test_short_spells_and_unwanted_gaps_raise_nothing():
    days = usual(4).unworn(1, 9, 10.5).unworn(2, 9, 15, State.MISSING)
    assert days.report(report_gaps=False).alerts == []


def test_moving_an_unworn_watch_does_not_end_the_spell():
    days = usual(4).unworn(1, 9, 16).up(1, 10, 10.05).up(1, 13, 13.05)
    assert [alert.raised_at for alert in days.alerts("device")] == [days.at(1, 11.05)]


@pytest.mark.parametrize(("rest_of_day", "kinds"), [(0.3, ["activity_fall"]), (0.9, [])])
def test_one_outing_does_not_hide_a_listless_day(rest_of_day, kinds):
    days = usual().scale(8, rest_of_day)
    days.count[days.rows(8, 11, 11.75)] = 1000  # with 30%, the mean is 59% of the usual 200
    assert [alert.kind for alert in days.alerts()] == kinds


def test_a_broken_night_is_told_before_getting_up_even_if_no_sleep_was_scored_yet():
    days = usual().up(8, 27.25, 29.25)
    days.sleep[days.rows(8, 23, 31)] = State.WAKE
    (alert,) = days.alerts()
    assert alert.kind == "broken_night"
    assert alert.raised_at <= days.at(8, 30)
