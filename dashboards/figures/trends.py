"""Small charts of one measure over the days of a period."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from itertools import pairwise
from typing import NamedTuple

from dashboards import words
from dashboards.figures.care_events import Mark, ShownEvent, marks
from dashboards.figures.period import DateRange
from stream_scoring.daily.clock import DAY_MINUTES, say_duration
from stream_scoring.daily.comparison import has_main_night
from stream_scoring.daily.records import Night, Rhythm

XY = tuple[float, float]


class TrendSpec(NamedTuple):
    field: str
    title: str
    meaning: str
    say: Callable[[float], str]
    step: float  # the axis ends at a multiple of this, so that a small change looks small


class Trend(NamedTuple):
    """Points are shares of the chart, from its top left. Lines join only consecutive days."""

    measure: TrendSpec
    points: list[XY]
    lines: list[tuple[XY, XY]]
    bottom: str
    top: str
    newest: str
    marks: list[tuple[float, Mark]]


_ratio = "{:.2f}".format
_MOST_MARKS = 10  # side by side in one chart
_NIGHT_CLOCK = 20 * 60  # the middle of the 24 h that a night's point stands for
_DAILY_MEASURES = (
    TrendSpec("daily_sleep_minutes", "Daily sleep", "From 08:00 to 08:00", say_duration, 360),
    TrendSpec("daily_rest_minutes", "Daily rest", "From 08:00 to 08:00", say_duration, 360),
)
_NIGHT_MEASURES = (
    TrendSpec("total_sleep_minutes", "Main sleep", "Valid nights only", say_duration, 360),
    TrendSpec("nap_minutes", "Naps", "Sleep outside the main rest", say_duration, 180),
)
_RHYTHM_MEASURES = (
    TrendSpec("interdaily_stability", "Days alike", "IS: higher is more regular", _ratio, 1),
    TrendSpec("sleep_regularity_index", "Regular sleep", "SRI: 100 at most", words.number, 100),
    TrendSpec("intradaily_variability", "Broken-up rhythm", "IV: lower is calmer", _ratio, 2),
    TrendSpec("relative_amplitude", "Day against night", "RA: higher is clearer", _ratio, 1),
    TrendSpec("m10_counts", "Most active 10 h", "M10: counts a minute", words.number, 50),
    TrendSpec("l5_counts", "Least active 5 h", "L5: counts a minute", "{:.1f}".format, 10),
)


def trends(
    nights: Sequence[Night],
    rhythms: Sequence[Rhythm],
    period: DateRange,
    events: Sequence[ShownEvent] = (),
) -> list[Trend]:
    """A trend for each measure that has a value. The records must be those of `period`."""
    valid = [night for night in nights if night.valid]
    of_nights = _NIGHT_MEASURES if has_main_night(valid) else _DAILY_MEASURES
    marked = marks(events, period.zone, len(period.days) * 86_400 / _MOST_MARKS)
    found = []
    for records, measures in ((valid, of_nights), (rhythms, _RHYTHM_MEASURES)):
        for measure in measures:
            values = {
                date.fromisoformat(record.date): value
                for record in records
                if record.date >= period.first.isoformat()
                and (value := getattr(record, measure.field)) is not None
            }
            if values:
                found.append(_trend(measure, values, period, marked))
    return found


def _trend(
    measure: TrendSpec, values: Mapping[date, float], period: DateRange, marked: list[Mark]
) -> Trend:
    bottom = min(0, *values.values())
    top = measure.step * max(1, math.ceil(max(values.values()) / measure.step))
    width = max(1, (period.last - period.first).days)
    points = {
        day: ((day - period.first).days / width, (top - value) / (top - bottom))
        for day, value in sorted(values.items())
    }
    lines = [(points[a], points[b]) for a, b in pairwise(points) if (b - a).days == 1]
    say = measure.say
    labels = say(bottom) if bottom else "0", say(top), say(values[max(values)])
    days_in = [(m.day - period.first).days + (m.clock - _NIGHT_CLOCK) / DAY_MINUTES for m in marked]
    places = [min(1, max(0, days / width)) for days in days_in]
    return Trend(measure, [*points.values()], lines, *labels, [*zip(places, marked, strict=True)])
