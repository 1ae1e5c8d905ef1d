"""Rest periods: the candidates for a night, and the naps."""

from datetime import tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import DAY_MINUTES, clock_minutes
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.spans import Span, asleep, count_true, part, places, resting, runs, up

SHORTEST_REST_MINUTES = 10
_FLICKER_MINUTES = 5
_DROPOUT_MINUTES = 30


class RestPeriod(NamedTuple):
    span: Span
    rest_minutes: int


class Bridge(NamedTuple):
    """Two rests are one if the break is this short and each lasted this long."""

    break_minutes: int
    rest_minutes: int
    from_hour: float = 0  # the local hours that must hold the middle of the break
    for_hours: float = 24


# A long break belongs to the night only in the small hours. Otherwise a doze by the television or
# after breakfast would move the bed or get-up time.
BRIDGES = (
    Bridge(break_minutes=25, rest_minutes=20),
    Bridge(break_minutes=90, rest_minutes=90),
    Bridge(break_minutes=90, rest_minutes=30, from_hour=23.5, for_hours=7),
    Bridge(break_minutes=180, rest_minutes=30, from_hour=1, for_hours=4),
    Bridge(break_minutes=240, rest_minutes=45, from_hour=0, for_hours=5),
)


def rest_bouts(minutes: Minutes) -> list[Span]:
    """Runs of rest, with flickers of the scorer and short losses of data closed."""
    bouts: list[Span] = []
    is_up = up(minutes)
    for run in runs(resting(minutes), minutes.start):
        gap = Span(bouts[-1].end, run.start) if bouts else None
        if (
            gap
            and gap.minutes <= _DROPOUT_MINUTES
            and count_true(is_up[places(minutes, gap)]) <= _FLICKER_MINUTES
        ):
            bouts[-1] = Span(bouts[-1].start, run.end)
        else:
            bouts.append(run)
    return [bout for bout in bouts if bout.minutes >= SHORTEST_REST_MINUTES]


def rest_periods(minutes: Minutes, zone: tzinfo) -> list[RestPeriod]:
    """The rest track's bouts, joined across the breaks that `BRIDGES` allows."""
    periods = [RestPeriod(bout, bout.minutes) for bout in rest_bouts(minutes)]
    while pair := _next_to_join(periods, zone):
        joined = periods[pair]
        span = Span(joined[0].span.start, joined[-1].span.end)
        periods[pair] = [RestPeriod(span, sum(period.rest_minutes for period in joined))]
    return periods


def _next_to_join(periods: list[RestPeriod], zone: tzinfo) -> slice | None:
    """The next two periods that `BRIDGES` joins, with any shorter rests between them."""
    for bridge in BRIDGES:
        long_enough = [i for i, p in enumerate(periods) if p.rest_minutes >= bridge.rest_minutes]
        for before, after in pairwise(long_enough):
            gap = Span(periods[before].span.end, periods[after].span.start)
            if gap.minutes > bridge.break_minutes:
                continue
            into_hours = (clock_minutes(gap.middle, zone) - bridge.from_hour * 60) % DAY_MINUTES
            if into_hours < bridge.for_hours * 60:
                return slice(before, after + 1)
    return None


def tudor_locke(
    minutes: Minutes,
    *,
    start_minutes: int = 5,
    end_minutes: int = 10,
    shortest_minutes: int = 160,
    longest_minutes: int = 1440,
    least_moving_minutes: int = 0,
    unfinished: bool = False,
) -> list[Span]:
    """Sleep periods on the sleep track, after Tudor-Locke et al. 2014, with ActiLife's options.

    A period starts with `start_minutes` of sleep and ends where `end_minutes` without sleep begin.
    Unworn minutes are not sleep. ActiLife drops a period that is still running when the data
    ends; `unfinished` keeps it, up to its last sleep.
    """
    periods: list[Span] = []
    for bout in runs(asleep(minutes), minutes.start):
        if periods and Span(periods[-1].end, bout.start).minutes < end_minutes:
            periods[-1] = Span(periods[-1].start, bout.end)
        elif bout.minutes >= start_minutes:
            periods.append(bout)
    if periods and not unfinished and Span(periods[-1].end, minutes.end).minutes < end_minutes:
        periods.pop()
    return [
        period
        for period in periods
        if shortest_minutes <= period.minutes <= longest_minutes
        and np.sum(part(minutes, period).count > 0) >= least_moving_minutes
    ]
