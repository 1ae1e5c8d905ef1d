from dataclasses import replace
from zoneinfo import ZoneInfo

import msgpack
import numpy as np
import pytest

from stream_scoring.daily.monitor import Monitor, Policy
from stream_scoring.daily.records import Cleared, Confirmed, Finding, Night, Rhythm
from stream_scoring.epochs import State
from stream_scoring.errors import InputError
from tests.support.days import BERLIN, Days


class Service:
    """Drives a Monitor as the service does: restored only when due, and blind to the future."""

    def __init__(self, days, lag=3600, **policy):
        self.scored, self.first, self.lag = days.scored(), int(days.time[0]), lag
        self.zone, self.policy = days.zone, Policy(**policy)
        self.checkpoint, self.due = None, (0, 0)
        self.events, self.calls, self.minutes_read = [], 0, 0

    def read(self, start, end):
        self.minutes_read += (end - start) // 60
        minutes = self.scored.minutes(start, end)
        time = start + 60 * np.arange(len(minutes))
        unseen = time >= self.newest
        return replace(
            minutes,
            count=np.where(unseen, np.nan, minutes.count),
            sleep=np.where(unseen, State.MISSING, minutes.sleep),
            rest=np.where(unseen, State.MISSING, minutes.rest),
            reading=np.where(unseen, np.nan, minutes.reading),
            provisional_sleep=np.where(unseen, State.MISSING, minutes.provisional_sleep),
            provisional_rest=np.where(unseen, State.MISSING, minutes.provisional_rest),
        )

    def run(self, times):
        for self.newest in times:
            if self.newest - self.lag >= self.due[0] or self.newest >= self.due[1]:
                monitor = Monitor(self.zone, self.policy, self.checkpoint)
                events = monitor.advance(self.read, self.first, self.newest - self.lag, self.newest)
                self.events += [(self.newest, event) for event in events]
                self.checkpoint, self.due = monitor.checkpoint(), monitor.due
                self.calls += 1
        return self

    def close(self, end):
        self.newest = end
        events = Monitor(self.zone, self.policy, self.checkpoint).close(self.read, self.first, end)
        return [event for _, event in self.events] + events

    def of(self, kind):
        return [(at, event) for at, event in self.events if isinstance(event, kind)]


def each_minute(days):
    return (days.time + 60).tolist()


def eventful():
    days = Days(16, "2026-10-14").nights().up(7, 25, 27.5).scale(12, 0.3).asleep(3, 14, 15)
    days.unworn(2, 9, 14).up(2, 10, 10.1).unworn(9, 20, 45, State.MISSING).up(13, 23, 31)
    return days.asleep(13, 33, 40).up(5, 29.5, 30).asleep(5, 32, 33.5)


def finals(events):
    kept = [event for event in events if getattr(event, "final", True)]
    return sorted(kept, key=repr)


@pytest.mark.parametrize("longest_step_minutes", [1, 45, 600, 6000])
def test_finals_are_the_same_for_any_chunking_with_restores(longest_step_minutes):
    days = eventful()
    first, end = int(days.time[0]), int(days.time[-1]) + 60
    at_once = Monitor(BERLIN, Policy()).close(days.scored().minutes, first, end)
    steps = np.random.default_rng(0).integers(1, longest_step_minutes * 60 + 1, 50_000)
    times = first + np.cumsum(steps)
    streamed = Service(days).run(times[times <= end].tolist()).close(end)
    assert finals(streamed) == finals(at_once)
    assert {type(event) for event in at_once} == {Night, Rhythm, Finding, Confirmed, Cleared}
    keys = [(e.date, getattr(e, "final", None)) for e in streamed if hasattr(e, "date")]
    assert len(keys) == len(set(keys))


def test_a_night_is_provisional_soon_after_getting_up_and_then_final():
    days = Days(8).nights().up(7, 26, 27)
    nights = Service(days).run(each_minute(days)).of(Night)
    (soon, provisional), (later, final) = [pair for pair in nights if pair[1].date == "2026-01-12"]
    assert days.at(7, 31) < soon <= days.at(7, 31.75)
    assert later == days.at(7, 34)  # two hours up, and the finals lag by one
    assert replace(provisional, final=True) == final
    assert final.usual.get_up_clock_minutes == 7 * 60


def test_finals_that_are_held_back_for_a_day_add_no_night_before_the_recording():
    days = Days(3, start_hour=12).nights()
    service = Service(days).run([days.at(0, 13.5)])
    service.lag = 30 * 3600
    events = service.run(range(days.at(0, 14), days.at(3, 18), 600)).close(days.at(3, 18))
    nights = [event for event in events if isinstance(event, Night)]
    assert (nights[0].date, nights[0].final) == ("2026-01-05", False)
    assert [each.date[-2:] for each in nights if each.final] == ["05", "06", "07"]


def test_work_and_checkpoint_stay_small_however_long_the_history():
    days = Days(60).nights()
    service = Service(days).run(range(days.at(0, 13), days.at(59, 0), 3 * 86400))
    service.calls = service.minutes_read = 0
    service.run(range(service.newest, service.newest + 86400, 60))
    assert service.calls <= 20
    assert service.minutes_read <= 14 * 1440
    assert len(service.checkpoint) < 3000


def test_active_at_night_is_raised_on_time_and_cleared():
    days = Days(9).nights().up(6, 26, 26.25).up(7, 26.2, 27.5)
    service = Service(days, active_at_night=True, not_up=True).run(each_minute(days))
    ((at, finding),) = [pair for pair in service.of(Finding) if pair[1].category == "live"]
    assert days.at(7, 26.7) <= at <= days.at(7, 26.7) + 300
    assert finding.message.endswith("02:12 on Tue 13 Jan; usually resting from 23:00 to 07:00.")
    (cleared,) = [at for at, event in service.of(Cleared) if event.kind == "active_at_night"]
    assert days.at(7, 27.5) < cleared <= days.at(7, 28.25)
    assert service.calls <= 9 * 48


@pytest.mark.parametrize("up_from", [26.2, 26.35])
def test_a_twitching_sleeper_is_looked_at_seldom_and_found_up_no_later(up_from):
    days = Days(8).nights().up(6, up_from, 27.5)
    night = range(days.at(6, 23.5), days.at(6, 30), 60)
    days.count[(days.time % 420 == 0) & (days.time > night.start)] = 5000
    service, eager = (Service(days, active_at_night=True).run([night.start]) for _ in range(2))
    service.run(night)
    for now in night:
        eager.due = (0, 0)
        eager.run([now])
    assert "active_at_night" in [finding.kind for _, finding in service.of(Finding)]
    assert service.of(Finding) == eager.of(Finding)
    assert service.calls <= 55


def test_not_up_is_raised_on_time_but_not_for_a_morning_nap_or_a_silent_device():
    days = Days(10).nights().asleep(6, 32, 33).unworn(7, 30, 36, State.MISSING).asleep(8, 31, 33.5)
    service = Service(days, not_up=True, report_gaps=False).run(each_minute(days))
    message = "Not up by 08:30 on Wed 14 Jan; usually up by 07:00."
    at = days.at(8, 32.5)
    assert service.of(Finding) == [(at, Finding("not_up", "live", at, message))]
    assert [event for _, event in service.of(Cleared)] == [Cleared("not_up", days.at(8, 34))]


def test_live_alerts_need_opting_in_and_clear_on_opting_out():
    days = Days(8).nights().up(7, 26, 28)
    night = range(days.at(7, 20), days.at(7, 27), 60)
    assert Service(days).run(night).of(Finding) == []
    service = Service(days, active_at_night=True).run(night)
    service.policy = Policy()
    service.due = Monitor(BERLIN, service.policy, service.checkpoint).due
    service.run([days.at(7, 27)])
    assert service.events[-1][1] == Cleared("active_at_night", days.at(7, 27))


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "Asia/Kolkata"])
def test_correcting_the_zone_repeats_no_date_and_raises_nothing(zone):
    days = Days(14).nights()
    service = Service(days).run(range(days.at(0, 13), days.at(8, 14), 1800))
    service.zone = ZoneInfo(zone)
    service.run(range(days.at(8, 14), days.at(14, 17), 1800))
    dates = [night.date for _, night in service.of(Night) if night.final]
    assert dates == [f"2026-01-{day:02}" for day in range(5, 19)]
    assert service.of(Finding) == []


@pytest.mark.parametrize(
    ("checkpoint", "cause"),
    [(b"junk", "damaged"), (msgpack.packb([1, {}]), "damaged"), (msgpack.packb([9, {}]), "9")],
)
def test_a_bad_checkpoint_is_refused(checkpoint, cause):
    with pytest.raises(InputError, match=cause):
        Monitor(BERLIN, Policy(), checkpoint)
