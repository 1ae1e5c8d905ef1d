from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy import stats

from stream_scoring.daily.comparison import compare, interval, night_of
from stream_scoring.daily.records import Night

DAY = date(2026, 3, 15)
NOON = int(datetime(2026, 3, 15, 12, tzinfo=UTC).timestamp())


def night(day, slept, **fields):
    fields = {"final": True, "valid": True, "total_sleep_minutes": slept - 30} | fields
    return Night(str(DAY + timedelta(day)), daily_sleep_minutes=slept, **fields)


def alike(random, size, correlation):
    values = random.normal(size=size)
    for at in range(1, size):
        values[at] = correlation * values[at - 1] + (1 - correlation**2) ** 0.5 * values[at]
    return values


def sides(values, nights):
    series = list(enumerate(values))
    return dict(series[:nights]), dict(series[nights + 1 :])


@pytest.mark.parametrize("nights", [5, 14])
@pytest.mark.parametrize(("correlation", "least"), [(0, 0.95), (0.5, 0.92), (0.7, 0.88)])
def test_nights_that_are_alike_do_not_pass_for_a_change(nights, correlation, least):
    random = np.random.default_rng(1)
    trials = [sides(alike(random, 2 * nights + 1, correlation), nights) for _ in range(500)]
    assert np.mean([low < 0 < high for low, high in (interval(*t) for t in trials)]) >= least


def test_a_large_change_is_found():
    random, step = np.random.default_rng(2), np.repeat([0, 2], [15, 14])
    trials = [sides(alike(random, 29, 0.3) + step, 14) for _ in range(200)]
    assert np.mean([interval(*trial)[0] > 0 for trial in trials]) > 0.85


def test_nights_far_apart_give_welchs_interval():
    before, after = [400, 430, 380, 455, 410], [470, 520, 440, 505, 480, 530]
    apart = ({50 * n: value for n, value in enumerate(side)} for side in (before, after))
    welch = stats.ttest_ind(after, before, equal_var=False).confidence_interval()
    assert interval(*apart) == pytest.approx(tuple(welch))


def test_only_valid_final_nights_of_the_two_weeks_on_each_side_count():
    nights = [night(day, 400 + day % 2 * 20 + 100 * (day > 0)) for day in range(-14, 15) if day]
    nights[0:2] = night(-14, 9, valid=False), night(-13, 9, valid=False)
    nights[-2:] = night(13, 9, valid=False), night(14, 9, final=False)
    found = compare([night(-15, 9), night(0, 9), night(15, 9), *nights], NOON, UTC)
    assert (found.night, found.nights_before, found.nights_after) == (DAY, 12, 12)
    daily, main = found.changes
    assert daily[:5] == ("daily_sleep_minutes", 12, 12, 410, 510)
    assert (main.measure, main.difference, main.is_clear) == ("total_sleep_minutes", 100, True)


def test_someone_who_stays_in_bed_is_compared_on_whole_days():
    in_bed = {"main_night": False, "daily_rest_minutes": 1440}
    nights = [night(day, 900 + day % 3 * 40, **in_bed) for day in range(-6, 7)]
    sleep, rest = compare(nights, NOON, UTC).changes
    assert (sleep.measure, sleep.is_clear) == ("daily_sleep_minutes", False)
    assert sleep.interval[0] < -40 < 40 < sleep.interval[1]
    assert (rest.measure, rest.difference, rest.interval) == ("daily_rest_minutes", 0, None)


def test_a_few_nights_give_means_without_an_interval_and_none_give_nothing():
    nights = [night(day, 400 + day) for day in range(-14, 5)]
    assert [change.interval for change in compare(nights, NOON, UTC).changes] == [None, None]
    assert compare(nights[:15], NOON, UTC).changes == compare([], NOON, UTC).changes == []


@pytest.mark.parametrize(("hour", "evening"), [(3, 28), (7, 28), (8, 29), (23, 29)])
def test_a_fall_before_morning_lies_in_the_night_before_also_as_the_clocks_change(hour, evening):
    zone = ZoneInfo("Europe/Berlin")
    time = int(datetime(2026, 3, 29, hour, tzinfo=zone).timestamp())
    assert night_of(time, zone) == date(2026, 3, evening)
