"""The double-plotted actogram: each row is a day and the next, laid out by the wall clock."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from dashboards.figures.care_events import Mark, ShownEvent, marks
from dashboards.figures.display_states import BIN_MINUTES
from dashboards.figures.period import DateRange, Stretch, stretches
from stream_scoring.daily.clock import DAY_MINUTES, local_date
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.spans import Span, asleep, part, resting, runs, worn
from stream_scoring.epochs import State
from stream_scoring.operators import Bools, Floats

# Paths are drawn in a box one unit wide for each minute, and 100 units high.
_BARS_HEIGHT = 74
_SLEEP_TOP = 78
_FULL_BAR_PERCENTILE = 98
_MARKS_APART_SECONDS = 4 * 3600  # a mark's width on a phone


class Block(NamedTuple):
    """`left` and `width` are fractions of the segment's width."""

    kind: str
    left: float
    width: float


class Segment(NamedTuple):
    """The drawing of one `Stretch`. Blocks are drawn apart, as scaling would distort patterns."""

    clock: int
    minutes: int
    lap: int
    paths: dict[str, str]
    blocks: list[Block]


class Day(NamedTuple):
    date: date
    segments: list[Segment]
    extra_minutes: int  # 60 when the clocks go back an hour


class Actogram(NamedTuple):
    period: DateRange
    days: list[Day]  # one more than the period has, for the right half of the last row
    full_bar_counts: float
    events: list[ShownEvent]
    marks: list[Mark]


def actogram(minutes: Minutes, period: DateRange, events: Sequence[ShownEvent] = ()) -> Actogram:
    """Time outside `minutes` stays blank, and is not drawn as missing."""
    means = _bin_means(minutes)
    full_bar = float(np.percentile(means[means > 0], _FULL_BAR_PERCENTILE)) if means.any() else 1.0
    days = []
    for day in [*period.days, period.last + timedelta(1)]:
        evenly = list(stretches(day, period.zone))
        segments = [_segment(minutes, stretch, full_bar) for stretch in evenly]
        extra = sum(stretch.span.minutes for stretch in evenly) - DAY_MINUTES
        days.append(Day(day, [segment for segment in segments if segment.minutes], extra))
    dates = {day.date for day in days}
    own = [e for e in events if e.number and local_date(e.event.time, period.zone) in dates]
    return Actogram(period, days, full_bar, own, marks(own, period.zone, _MARKS_APART_SECONDS))


def _segment(minutes: Minutes, stretch: Stretch, full_bar: float) -> Segment:
    own = part(minutes, stretch.span)
    paths = {
        "rest": _boxes(resting(own), top=0),
        "activity": _bars(_bin_means(own) / full_bar),
        "sleep": _boxes(asleep(own), top=_SLEEP_TOP),
    }
    patterned = {
        "off_wrist": own.sleep == State.OFF_WRIST,
        "missing": own.sleep == State.MISSING,
        "provisional": ~own.final,
    }
    blocks = [
        Block(kind, begin / len(own), size / len(own))
        for kind, mask in patterned.items()
        for begin, size in minute_runs(mask)
    ]
    clock = stretch.clock + Span(stretch.span.start, own.start).minutes
    return Segment(clock, len(own), stretch.lap, paths, blocks)


def minute_runs(mask: Bools) -> list[tuple[int, int]]:
    """The place and the length of each run of true values."""
    return [(Span(0, run.start).minutes, run.minutes) for run in runs(mask, 0)]


def _bin_means(minutes: Minutes) -> Floats:
    bins, present = np.arange(len(minutes)) // BIN_MINUTES, worn(minutes)
    totals = np.bincount(bins, np.where(present, minutes.count, 0))
    return totals / np.maximum(np.bincount(bins, present), 1)


def _boxes(mask: Bools, top: int) -> str:
    return "".join(f"M{begin} {top}h{size}V100H{begin}z" for begin, size in minute_runs(mask))


def _bars(shares: Floats) -> str:
    tops = np.round(_BARS_HEIGHT * (1 - np.minimum(shares, 1))).astype(int).tolist()
    return f"M0 {_BARS_HEIGHT}{''.join(f'V{top}h{BIN_MINUTES}' for top in tops)}V{_BARS_HEIGHT}z"
