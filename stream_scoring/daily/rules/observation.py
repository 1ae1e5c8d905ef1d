"""A night and the day before it, reduced to what the rhythm rules may rely on.

Whatever a fault of the device could have caused is unknown here, so that it raises no rhythm alert.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np

from stream_scoring.daily.clock import HOUR
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.night_search import InBed, NightSearch
from stream_scoring.daily.nights import LEAST_COVERAGE, needed_span
from stream_scoring.daily.records import Night
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.rules.night_activity import BusiestHours, busiest_hours
from stream_scoring.daily.spans import Span, coverage, part, runs, worn
from stream_scoring.daily.state import DaySummary

_MAX_UNWORN_MINUTES = 100
_DAYTIME = 12 * HOUR
_SHORTEST_DAYTIME_MINUTES = 6 * 60
_STUCK_BY_DAY_MINUTES = 120
_STUCK_AT_NIGHT_MINUTES = 180


@dataclass(frozen=True)
class Observation:
    evening: date
    night: Night
    rest: Span | None
    night_usable: bool  # valid, and the sensor did not look stuck
    night_whole: bool  # and so little is unseen that its length and its ends can be trusted
    daytime_counts: float | None  # the mean of the middle 12 h between two nights
    nap_minutes: int | None
    own_night_activity: float | None  # within the night as it was
    usual_night_activity: BusiestHours | None  # within the usual hours of rest
    unchanging_minutes: int

    def summary(self) -> DaySummary | None:
        """The day as a baseline holds it, if it belongs in one."""
        if not self.night_usable or self.rest is None:
            return None
        return DaySummary(
            day=self.evening.toordinal(),
            bed_time=self.rest.start,
            get_up_time=self.rest.end,
            total_sleep_minutes=self.night.total_sleep_minutes or 0,
            waso_minutes=self.night.waso_minutes or 0,
            up_minutes=self.night.up_minutes or 0,
            efficiency_percent=self.night.efficiency_percent or 0.0,
            nap_minutes=self.nap_minutes,
            daytime_counts=self.daytime_counts,
            night_activity=self.own_night_activity,
            unchanging_minutes=self.unchanging_minutes,
        )


def observe(
    search: NightSearch,
    minutes: Minutes,
    in_bed: InBed | None,
    night: Night,
    baseline: Baseline | None,
) -> Observation:
    rest = in_bed.span if in_bed else None
    usual_nights = baseline.usual_nights(search.evening) if baseline else []
    expected = usual_nights[0] if usual_nights else rest or search.night_hours
    needed = needed_span(minutes, in_bed) if in_bed else expected
    watched = part(minutes, Span(min(needed.start, expected.start), max(needed.end, expected.end)))

    # Some people lie quite still for hours, so a stuck sensor is judged against their own record.
    stillest = max(day.unchanging_minutes for day in baseline.days) if baseline else 4 * 60
    unchanging = _longest_unchanging(watched)
    night_usable = night.valid and unchanging < max(_STUCK_AT_NIGHT_MINUTES, 1.5 * stillest)
    waking = Span(minutes.start, (rest if rest and night.valid else expected).start)
    daytime = _daytime_counts(minutes, waking, max(_STUCK_BY_DAY_MINUTES, stillest))

    typical = baseline.typical("daytime_counts") if baseline else None
    level = typical.centre if typical else daytime
    busiest = [busiest_hours(minutes, usual, level) for usual in usual_nights if level]
    return Observation(
        evening=search.evening,
        night=night,
        rest=rest,
        night_usable=night_usable,
        night_whole=night_usable and int(np.sum(~worn(watched))) <= _MAX_UNWORN_MINUTES,
        daytime_counts=daytime,
        nap_minutes=None if daytime is None else night.nap_minutes,
        own_night_activity=busiest_hours(minutes, rest, level).score if rest and level else None,
        usual_night_activity=min(busiest, default=None),
        unchanging_minutes=unchanging,
    )


def _daytime_counts(minutes: Minutes, waking: Span, stuck_minutes: int) -> float | None:
    daytime = Span(
        max(waking.start, waking.middle - _DAYTIME // 2),
        min(waking.end, waking.middle + _DAYTIME // 2),
    )
    if (
        daytime.minutes < _SHORTEST_DAYTIME_MINUTES
        or coverage(minutes, daytime) < LEAST_COVERAGE
        or _longest_unchanging(part(minutes, waking)) >= stuck_minutes
    ):
        return None
    return round(float(np.nanmean(part(minutes, daytime).count)), 2)


def _longest_unchanging(minutes: Minutes) -> int:
    """The longest run of worn minutes with one and the same count."""
    same = minutes.count[1:] == minutes.count[:-1]
    return max((run.minutes + 1 for run in runs(same, 0)), default=0)
