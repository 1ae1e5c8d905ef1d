import csv
import json
from datetime import UTC, datetime

import numpy as np
import pytest

from stream_scoring.daily.clock import circular_mean, circular_median, circular_sd
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.night_search import InBed
from stream_scoring.daily.nights import average_nights, sleep_measures
from stream_scoring.daily.periods import tudor_locke
from stream_scoring.daily.records import DiaryEntry, Nap, Night
from stream_scoring.epochs import State
from tests.support.days import BERLIN, Days


def test_every_measure_of_a_constructed_night():
    days = Days(3).nights().awake_in_bed(1, 22.5, 23).awake_in_bed(1, 31, 31.25)
    days.awake_in_bed(1, 25, 25.25).up(1, 27, 27.5).asleep(1, 14, 14.75)
    night = days.night(1)
    assert (night.bed_time, night.get_up_time) == (days.at(1, 22.5), days.at(1, 31.25))
    assert (night.sleep_onset, night.sleep_offset) == (days.at(1, 23), days.at(1, 31))
    assert night.mid_sleep == days.at(1, 27)
    assert (night.time_in_bed_minutes, night.latency_minutes) == (525, 30)
    assert (night.total_sleep_minutes, night.waso_minutes, night.up_minutes) == (435, 45, 30)
    assert (night.awakenings, night.efficiency_percent) == (2, 82.86)
    assert night.naps == (Nap(days.at(1, 14), days.at(1, 14.75), 45),)
    assert (night.nap_minutes, night.sleep_24h_minutes) == (45, 480)
    assert (night.valid, night.final, night.bed_time_source) == (True, True, "estimate")


@pytest.mark.parametrize(("first", "hours"), [("2026-03-27", 7), ("2026-10-23", 9)])
def test_a_night_in_which_the_clocks_change_has_its_true_length(first, hours):
    nights = Days(3, first).nights().report().nights
    assert [night.total_sleep_minutes for night in nights] == [480, hours * 60, 480]


def test_waking_in_the_repeated_hour():
    days = Days(3, "2026-10-23").nights(bed=19, get_up=27)
    second_half_past_two = days.at(1, 26.5) + 3600
    days.put((days.time >= second_half_past_two) & days.rows(1, 26, 28), 0, 0, 200)
    night = days.night(1)
    assert night.as_json(BERLIN)["get_up_time"] == "2026-10-25T02:30:00+01:00"
    assert night.total_sleep_minutes == 8 * 60 + 30


@pytest.mark.parametrize(("bed", "get_up"), [(28, 37.5), (32, 41), (17, 25), (15.5, 23)])
def test_a_night_is_cut_neither_at_noon_nor_at_midnight(bed, get_up):
    days = Days(4).nights(range(3), bed, get_up)
    found = [(night.bed_time, night.get_up_time) for night in days.report().nights[:3]]
    assert found == [(days.at(day, bed), days.at(day, get_up)) for day in range(3)]


@pytest.mark.parametrize(("start", "end"), [(24, 25), (26, 27), (29, 30), (25, 27.5)])
def test_a_night_broken_by_an_hour_or_two_is_one_night(start, end):
    night = Days(3).nights().up(1, start, end).night(1)
    assert (night.time_in_bed_minutes, night.up_minutes) == (480, (end - start) * 60)
    assert night.naps == ()


def test_dozes_in_the_evening_and_after_breakfast_are_naps():
    days = Days(3).nights().asleep(1, 21, 21.75).asleep(1, 32, 32.75)
    assert days.night(1).time_in_bed_minutes == 480
    assert [days.night(day).nap_minutes for day in (1, 2)] == [45, 45]


def test_a_recording_that_starts_at_midnight_has_an_invalid_first_night():
    nights = Days(2, start_hour=0).nights(range(-1, 2)).report().nights
    assert [(night.date, night.invalid_reason) for night in nights] == [
        ("2026-01-04", "the recording began during the night"),
        ("2026-01-05", None),
        ("2026-01-06", None),
    ]


def test_a_recording_that_ends_in_the_night_has_an_invalid_last_night():
    days = Days(2).nights(bed=34, get_up=42.5)
    assert days.report().nights[-1].invalid_reason == "the recording ended during the night"


def test_a_day_without_sleep_is_valid_and_an_afternoon_nap_is_not_its_night():
    days = Days(3).nights([0, 2]).asleep(1, 37, 38.5)
    night = days.night(1)
    assert (night.valid, night.bed_time, night.total_sleep_minutes) == (True, None, 0)
    assert days.night(2).nap_minutes == 90


def test_a_day_without_data_is_invalid_and_stays_out_of_averages():
    days = Days(3).nights().unworn(1, 12, 36, State.MISSING)
    night = days.night(1)
    assert (night.valid, night.invalid_reason, night.total_sleep_minutes) == (
        False,
        "no data",
        None,
    )
    mean = average_nights(days.report().nights, BERLIN)
    assert (mean.nights, mean.total_sleep_minutes, mean.bed_clock_minutes) == (2, 480, 23 * 60)


@pytest.mark.parametrize(
    ("start", "end", "reason"),
    [
        (25, 28, "off the wrist for 3 h"),
        (22, 25, "off the wrist for 3 h"),
        (29, 31.5, "off the wrist for 2 h 30 min"),
        (26, 26.5, None),
        (31, 31.75, None),
    ],
)
def test_too_little_wear_makes_a_night_invalid(start, end, reason):
    assert Days(3).nights().unworn(1, start, end).night(1).invalid_reason == reason


def test_unworn_minutes_are_neither_sleep_nor_wake():
    night = Days(3).nights().unworn(1, 26, 26.5).night(1)
    assert (night.total_sleep_minutes, night.waso_minutes, night.awakenings) == (450, 0, 0)
    assert (night.efficiency_percent, night.coverage_percent) == (100, 93.8)


def test_someone_who_never_gets_up_still_gets_a_night_for_each_date():
    nights = Days(4).asleep(0, 20, 200).report().nights
    assert [night.date[-2:] for night in nights[:4]] == ["05", "06", "07", "08"]
    for night in nights[1:4]:
        assert (night.valid, night.main_night, night.bed_time) == (True, False, None)
        assert (night.total_sleep_minutes, night.daily_sleep_minutes) == (11 * 60, 24 * 60)


def test_a_rest_of_19_hours_is_a_valid_night():
    days = Days(4).nights(bed=14, get_up=33)
    night = days.night(2)
    assert (night.valid, night.daily_sleep_minutes) == (True, 19 * 60)


def test_a_motionless_night_is_not_counted_as_sleep():
    days = Days(4).nights()
    days.put(days.rows(1, 12, 60), State.SLEEP, State.SLEEP, 0)
    assert days.night(1).invalid_reason == "no movement for 11 h"


def test_markers_set_the_times_and_stray_presses_do_not():
    days = Days(3).nights()
    days.marker[np.isin(days.time, [days.at(1, hour) for hour in (18, 22.75, 27, 31.1)])] = True
    night = days.night(1)
    assert (night.bed_time, night.get_up_time) == (days.at(1, 22.75), days.at(1, 31.1))
    assert (night.bed_time_source, night.latency_minutes) == ("marker", 15)
    assert days.night(1, use_markers=False).bed_time == days.at(1, 23)


def test_a_diary_beats_markers_and_estimates():
    days = Days(3).nights()
    days.marker[days.time == days.at(1, 22.9)] = True
    diary = [DiaryEntry(days.at(1, 21), days.at(1, 35)), DiaryEntry(days.at(2, 14), days.at(2, 15))]
    night = days.night(1, diary=diary)
    assert (night.time_in_bed_minutes, night.latency_minutes) == (14 * 60, 120)
    assert (night.bed_time_source, night.get_up_time_source) == ("diary", "diary")
    assert days.night(2, diary=diary).bed_time_source == "estimate"


def test_a_night_survives_storage():
    night = Days(8).nights().asleep(7, 14, 15).night(7)
    assert (night.usual.days, len(night.naps)) == (7, 1)
    assert Night.from_stored(json.loads(json.dumps(night.as_stored()))) == night


def test_means_of_clock_times_are_circular():
    assert circular_mean([23 * 60, 60]) == 0
    assert circular_median([23 * 60, 30, 60]) == 30
    assert circular_mean([0, 720]) is None
    # Two times an hour either side of their mean have R = cos(15 degrees).
    assert circular_sd([23 * 60, 60]) == pytest.approx(60.35, abs=0.01)


def test_tudor_locke_as_the_night_method_ends_at_ten_minutes_awake():
    days = Days(3).nights().awake_in_bed(1, 24, 24.15).awake_in_bed(1, 30, 30.2)
    night = days.night(1, night_method="tudor-locke")
    assert (night.bed_time, night.get_up_time) == (days.at(1, 23), days.at(1, 30))


@pytest.mark.parametrize("preset", ["Default", "Custom1", "Custom2"])
def test_tudor_locke_matches_actilife(test_data, preset):
    def table(name):
        path = test_data / "exports" / f"GT3XPlus-RawData-Day01-{name}.csv"
        return list(csv.DictReader(path.read_text().splitlines()))

    rows = table("Sadeh")
    sleep = np.array([row["Sleep or Awake?"] == "S" for row in rows], np.int8)
    start = int(datetime(2012, 6, 27, 10, 54, tzinfo=UTC).timestamp())
    counts, no = np.array([float(row["Axis1"]) for row in rows]), np.zeros(len(rows), bool)
    minutes = Minutes(start, counts, sleep, sleep, no, ~no, counts, no, sleep, sleep)
    expected = [row for row in table("sleep-periods") if row["period_algorithm"].endswith(preset)]
    periods = tudor_locke(
        minutes,
        start_minutes=int(expected[0]["n_bedtime_start"]),
        end_minutes=int(expected[0]["n_wake_time_end"]),
        shortest_minutes=int(expected[0]["min_sleep_period"]),
        least_moving_minutes=int(expected[0]["min_nonzero_epochs"]),
    )
    for period, row in zip(periods, expected, strict=True):
        night = Night("", True, True, **sleep_measures(minutes, InBed(period)))
        for name, column in (("bed_time", "in_bed_time"), ("get_up_time", "out_bed_time")):
            assert getattr(night, name) == datetime.fromisoformat(row[column]).timestamp()
        for name, column in {
            "latency_minutes": "latency",
            "time_in_bed_minutes": "duration",
            "total_sleep_minutes": "total_sleep_time",
            "waso_minutes": "wake_after_onset",
            "awakenings": "nb_awakenings",
            "efficiency_percent": "efficiency",
            "fragmentation_percent": "sleep_fragmentation_index",
        }.items():
            assert getattr(night, name) == pytest.approx(float(row[column]), abs=0.006), name
