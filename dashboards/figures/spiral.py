"""The 24 h spiral of González 2014, section 4.2.1: midnight at the top, and a turn for each day."""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import NamedTuple

from dashboards.figures.actogram import minute_runs
from dashboards.figures.display_states import BIN_MINUTES, DisplayState, binned_states
from dashboards.figures.period import DateRange, stretches
from stream_scoring.daily.clock import (
    DAY_MINUTES,
    circular_mean,
    circular_sd,
    clock_minutes,
    local_date,
)
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Span, part

INNER, OUTER = 40, 170
_WIDEST_TURN = 16
_ARC_MINUTES = 90  # a circle's arc stands in for this much of the spiral

XY = tuple[float, float]


class Edges(NamedTuple):
    """Sleep onsets or offsets. `mean` and `sd` are circular, in minutes, over `nights`."""

    points: list[XY]
    nights: int
    mean: float | None
    sd: float | None


class Spiral(NamedTuple):
    period: DateRange
    turn_width: float
    paths: dict[str, str]
    onsets: Edges
    offsets: Edges

    @staticmethod
    def dial(clock: float, radius: float) -> XY:
        angle = math.tau * clock / DAY_MINUTES
        return round(radius * math.sin(angle), 1), round(-radius * math.cos(angle), 1)


def spiral(minutes: Minutes, nights: Sequence[Night], period: DateRange) -> Spiral:
    """Only valid nights get marks, and only the final ones of those count towards the means."""
    zone, turns = period.zone, len(period.days) + 1  # the last night ends on the day after
    turn_width = min(_WIDEST_TURN, (OUTER - INNER) / turns)

    def radius(turn: int, clock: float) -> float:
        return OUTER - turn_width * (turns - turn - clock / DAY_MINUTES)

    def arcs(turn: int, begin: int, end: int) -> Iterator[str]:
        yield "M{} {}".format(*Spiral.dial(begin, radius(turn, begin)))
        for clock in [*range(begin + _ARC_MINUTES, end, _ARC_MINUTES), end]:
            size = radius(turn, clock)
            yield "A{0:.0f} {0:.0f} 0 0 1 {1} {2}".format(size, *Spiral.dial(clock, size))

    paths: dict[DisplayState, list[str]] = {
        state: [] for state in DisplayState if state != DisplayState.MISSING
    }
    for turn in range(turns):
        for stretch in stretches(period.first + timedelta(turn), zone):
            own = part(minutes, stretch.span)
            start = stretch.clock + Span(stretch.span.start, own.start).minutes
            seen = binned_states(own).repeat(BIN_MINUTES)[: len(own)]
            for state, path in paths.items():
                for begin, size in minute_runs(seen == state):
                    path += arcs(turn, start + begin, start + begin + size)

    def edges(name: str) -> Edges:
        points, clocks = [], []
        for night in nights:
            if night.valid and period.holds(night.date) and (at := getattr(night, name)):
                turn, clock = (local_date(at, zone) - period.first).days, clock_minutes(at, zone)
                points.append(Spiral.dial(clock, radius(turn, clock)))
                clocks += [clock] * night.final
        return Edges(points, len(clocks), circular_mean(clocks), circular_sd(clocks))

    drawn = {state.name.lower(): "".join(path) for state, path in paths.items()}
    return Spiral(period, turn_width, drawn, edges("sleep_onset"), edges("sleep_offset"))
