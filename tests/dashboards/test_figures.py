"""Where things are drawn, on constructed days."""

import re
from dataclasses import replace
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import pytest

from dashboards import words
from dashboards.figures.actogram import actogram
from dashboards.figures.period import DateRange, stretches
from dashboards.figures.spiral import spiral
from dashboards.figures.trends import trends
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Span
from stream_scoring.epochs import State
from tests.support.days import BERLIN, Days


def drawable(days):
    recorded = Span(int(days.time[0]), int(days.time[-1]) + 60)
    period = DateRange.of(recorded, days.zone)
    return days.scored().minutes(*period.drawn(recorded)), period


def boxes(day, kind):
    """From and to in hours of the clock, and the lap."""
    return [
        ((segment.clock + int(x)) / 60, (segment.clock + int(x) + int(width)) / 60, segment.lap)
        for segment in day.segments
        for x, width in re.findall(r"M(\d+) \d+h(\d+)", segment.paths[kind])
    ]


@pytest.mark.parametrize(
    ("first", "extra", "morning"),
    [
        ("2026-01-10", 0, [(0, 7, 0)]),
        ("2026-03-28", -60, [(0, 2, 0), (3, 7, 0)]),
        ("2026-10-24", 60, [(0, 2, 0), (2, 3, 1), (2, 3, 2), (3, 7, 0)]),
    ],
)
def test_a_night_lies_on_the_wall_clock(first, extra, morning):
    saturday, sunday, *_ = actogram(*drawable(Days(2, first).nights())).days
    assert boxes(saturday, "sleep") == [(23, 24, 0)]
    assert boxes(sunday, "sleep") == [*morning, (23, 24, 0)]
    assert sunday.extra_minutes == extra


@pytest.mark.parametrize(
    ("zone", "day", "expected"),
    [
        ("America/Santiago", date(2026, 9, 6), [(60, 1380, 0)]),  # it has no midnight
        ("America/Santiago", date(2026, 4, 4), [(0, 1380, 0), (1380, 60, 1), (1380, 60, 2)]),
        ("Australia/Lord_Howe", date(2026, 10, 4), [(0, 120, 0), (150, 1290, 0)]),
    ],
)
def test_clocks_that_change_at_midnight_or_by_half_an_hour(zone, day, expected):
    assert [(s.clock, s.span.minutes, s.lap) for s in stretches(day, ZoneInfo(zone))] == expected


def test_rest_sleep_off_wrist_missing_and_provisional_are_drawn_apart():
    days = Days(2).asleep(1, 1, 3).awake_in_bed(1, 3, 4)
    minutes, period = drawable(days.unworn(1, 6, 9).unworn(1, 12, 18, State.MISSING))
    hour = (days.time - days.at(1, 0)) / 3600
    day = actogram(replace(minutes, final=hour < 21), period).days[1]
    assert boxes(day, "sleep") == [(1, 3, 0)]
    assert boxes(day, "rest") == [(1, 4, 0)]
    assert [(kind, 24 * left, 24 * width) for kind, left, width in day.segments[0].blocks] == [
        ("off_wrist", 6, 3),
        ("missing", 12, 6),
        ("provisional", 21, 3),
    ]


def test_the_spiral_has_midnight_at_the_top_and_its_means_go_round_the_clock():
    days = Days(3).asleep(0, 23, 30).asleep(1, 25, 30).asleep(2, 24, 30).unworn(2, 26, 29)
    minutes, period = drawable(days)
    plot = spiral(minutes, days.report().nights, period)
    assert (plot.onsets.mean, plot.offsets.mean, plot.onsets.nights) == (0, 360, 2)
    (x_23, y_23), (x_01, y_01) = plot.onsets.points
    assert x_23 < 0 < x_01
    assert y_01 < y_23 < 0
    (inner, y), (outer, _) = plot.offsets.points  # 06:00 is due east
    assert (y, outer - inner) == (0, pytest.approx(plot.turn_width))


def test_a_trend_skips_an_invalid_night_and_draws_no_line_across_it():
    nights = [
        Night(f"2026-01-0{day}", final=True, valid=day != 3, total_sleep_minutes=60 * day)
        for day in range(1, 6)
    ]
    (trend,) = trends(nights, [], DateRange(date(2026, 1, 1), date(2026, 1, 5), BERLIN))
    assert [x for x, _ in trend.points] == [0, 0.25, 0.75, 1]
    assert [(a[0], b[0]) for a, b in trend.lines] == [(0, 0.25), (0.75, 1)]
    assert (trend.top, trend.newest, trend.points[-1][1]) == ("6 h", "5 h", pytest.approx(1 / 6))


def test_a_time_in_the_repeated_hour_says_which_it_is():
    times = [int(datetime(2026, 10, 25, hour, 30, tzinfo=UTC).timestamp()) for hour in range(3)]
    said = [words.time_of_day(at, BERLIN) for at in times]
    assert said == ["02:30 (1st)", "02:30 (2nd)", "03:30"]
