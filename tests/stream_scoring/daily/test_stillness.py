import numpy as np
import pytest

from stream_scoring.epochs import State
from tests.support.days import Days


def motionless(days, day, start, end, state=State.WAKE):
    """The scorer calls it up, unless told otherwise."""
    return days.put(days.rows(day, start, end), state, state, 0)


def with_floor(days):
    days.count[days.count == 5] = 50  # a sleeper turning over, which must show above the noise
    days.count += (
        np.nanmean(days.count) / 3 * np.random.default_rng(1).normal(1, 0.05, len(days.count))
    )
    return days


@pytest.mark.parametrize("device", ["plain", "noise floor", "stray counts", "lost messages"])
@pytest.mark.parametrize("start", [13.1, 20.4, 26.7, 31.5])
def test_stillness_on_the_first_day_is_urgent_within_4_h_and_lasts_until_they_move(device, start):
    days = motionless(Days(3).nights(), 0, start, start + 20)
    if device == "stray counts":
        days.count[days.rows(0, start, start + 20) & (days.time % 3600 == 1800)] = 4
    if device == "lost messages":
        days.put(days.time % 3000 == 0, State.MISSING, State.MISSING, np.nan)
    days.up(0, start + 20, start + 21)
    (alert,) = (with_floor(days) if device == "noise floor" else days).alerts("live")
    assert (alert.kind, alert.severity) == ("no_movement", "urgent")
    assert days.at(0, start + 2) < alert.raised_at <= days.at(0, start + 4)
    assert days.at(0, start + 20) < alert.cleared_at <= days.at(0, start + 20.5)
    assert len(alert.updates) == 2  # after about 8 h and 16 h


def test_the_limit_follows_the_person_and_the_time_of_day():
    def raised_after(days, start):
        (alert,) = motionless(days, 6, start, start + 6).alerts("live")
        return (alert.raised_at - days.at(6, start)) / 60

    napper = Days(8).nights()
    for day in range(6):
        motionless(napper, day, 14.5, 16, State.SLEEP)
    assert raised_after(Days(8).nights(), 14) == pytest.approx(150, abs=2)
    assert 180 <= raised_after(napper, 14) <= 240


@pytest.mark.parametrize("state", [State.MISSING, State.OFF_WRIST])
def test_a_silent_or_removed_wearable_does_not_end_it(state):
    days = motionless(Days(2), 0, 14, 20).unworn(0, 20, 80, state)
    assert [(alert.cleared_at, alert.updates) for alert in days.alerts("live")] == [(None, ())]


def test_only_a_devices_own_flag_says_whether_it_is_worn():
    def messages(flag, state):
        days = motionless(Days(1), 0, 14, 20, state)
        days.off_wrist[days.rows(0, 14, 20)] = flag
        return {a.kind: a.message for a in days.report().alerts if a.category != "rhythm"}

    assert messages(1, State.OFF_WRIST) == {
        "off_wrist": "By 16:00 on Mon 5 Jan, the wearable had been off the wrist for 2 h."
    }
    (worn,) = messages(0, State.SLEEP).values()
    assert worn.endswith("on Mon 5 Jan. The wearable said it was worn. Check on the resident.")
    inferred = messages(np.nan, State.OFF_WRIST)
    assert inferred["off_wrist"].endswith("the resident may not be moving: check on both.")
    assert inferred["no_movement"].endswith("resident, and whether the wearable is on the wrist.")


def test_a_wearable_that_has_not_been_put_on_yet_is_no_motionless_person():
    days = motionless(Days(1), 0, 12, 18, State.OFF_WRIST)
    assert days.alerts("live") == []
    days.off_wrist[:] = 0
    assert [alert.kind for alert in days.alerts("live")] == ["no_movement"]


def test_not_up_does_not_end_without_movement_whatever_the_scorer_says():
    days = motionless(Days(9).nights(), 7, 31, 33, State.SLEEP)
    (alert,) = motionless(days, 7, 33, 44).alerts("live", not_up=True, no_movement=False)
    assert alert.kind == "not_up"
    assert days.at(7, 44) < alert.cleared_at <= days.at(7, 45)
