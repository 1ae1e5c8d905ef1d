"""Nights whose times a diary or a button gives."""

from dataclasses import fields

import pytest

from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.daily.report import make_report
from tests.support.days import Days

BEGAN, ENDED = (f"the recording {word} during the night" for word in ("began", "ended"))


def night_of(recorded=(12, 42), presses=(), rows=()):
    """Someone who sleeps from 23:00 to 07:00. Times are hours from the evening's midnight."""
    days = Days(1).nights()
    for hour in presses:
        days.marker[days.time == days.at(0, hour)] = True
    whole, kept = days.scored(), days.rows(0, *recorded)
    scored = ScoredEpochs(*(getattr(whole, field.name)[kept] for field in fields(whole)))
    diary = [DiaryEntry(days.at(0, bed), days.at(0, get_up)) for bed, get_up in rows]
    night = make_report(scored, days.zone, Policy(), diary).nights[0]
    return night, [(at - days.at(0, 0)) / 3600 for at in (night.bed_time, night.get_up_time)]


@pytest.mark.parametrize(
    ("recorded", "written", "reason"),
    [
        ((12, 27), {"presses": [26.9]}, ENDED),
        ((12, 30.5), {"presses": [30.25]}, ENDED),
        ((24, 42), {"presses": [24.25]}, BEGAN),
        ((12, 30.25), {"rows": [(23, 31)]}, ENDED),
        ((23.75, 42), {"rows": [(23, 31)]}, BEGAN),
        ((22.5, 31.5), {"presses": [23, 31]}, None),
        ((23, 31), {"rows": [(23, 31)]}, None),
    ],
)
def test_no_press_or_diary_makes_a_night_valid_that_is_cut_off(recorded, written, reason):
    night, _ = night_of(recorded, **written)
    assert night.invalid_reason == reason


@pytest.mark.parametrize(
    ("rows", "in_bed"),
    [
        ([(23, 27), (27.25, 31)], [23, 31]),
        ([(23, 25), (28, 28.25), (29.5, 31)], [23, 31]),
        ([(23, 31.75), (32, 33)], [23, 33]),
        ([(13, 18), (19, 21.5), (23, 31), (34, 35)], [23, 31]),  # the others are naps
    ],
)
def test_a_night_that_a_diary_gives_in_pieces_is_one_night(rows, in_bed):
    night, found = night_of(rows=rows)
    assert (found, night.total_sleep_minutes, night.valid) == (in_bed, 480, True)
