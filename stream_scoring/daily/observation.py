"""A night and the day before it, reduced to what the rhythm rules may rely on.

Whatever a fault of the device could have caused is unknown here, so that it raises no rhythm alert.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np

from stream_scoring.daily.baseline import Baseline
from stream_scoring.daily.clock import HOUR
from stream_scoring.daily.night_search import InBed, NightSearch
from stream_scoring.daily.nights import LEAST_COVERAGE, needed_span
from stream_scoring.daily.records import Night
from stream_scoring.daily.spans import Span, coverage, part, runs, up
from stream_scoring.daily.state import DaySummary
from stream_scoring.minutes import Minutes

_MOST_UNWORN_MINUTES = 60
_STUCK_MINUTES = 120
_CORE_MARGIN = HOUR // 2
_ACTIVE_SHARE = 0.15  # of the usual daytime count
_ACTIVE_WINDOW_MINUTES = 120


@dataclass(frozen=True)
class Observation:
    evening: date
    night: Night
    night_usable: bool  # valid, and the sensor did not look stuck
    night_whole: bool  # and so little is unseen that its length and its ends can be trusted
    daytime_counts: float | None
    nap_minutes: int | None
    up_minutes: int
    active_minutes: int
    unchanging_minutes: int

    def summary(self) -> DaySummary | None:
        """The day as a baseline holds it, if it belongs in one."""
        night = self.night
        if not self.night_usable or night.bed_time is None or night.get_up_time is None:
            return None
        return DaySummary(
            day=self.evening.toordinal(),
            bed_time=night.bed_time,
            get_up_time=night.get_up_time,
            total_sleep_minutes=night.total_sleep_minutes or 0,
            waso_minutes=night.waso_minutes or 0,
            up_minutes=night.up_minutes or 0,
            efficiency_percent=night.efficiency_percent or 0.0,
            nap_minutes=self.nap_minutes,
            daytime_counts=self.daytime_counts,
            active_minutes=self.active_minutes,
            unchanging_minutes=self.unchanging_minutes,
        )


def observe(
    search: NightSearch,
    minutes: Minutes,
    in_bed: InBed | None,
    night: Night,
    baseline: Baseline | None,
) -> Observation:
    usual = baseline.usual_night(search.evening) if baseline else None
    expected = usual or (in_bed.span if in_bed else search.night_hours)
    own = in_bed.span if in_bed and night.valid else expected
    needed = needed_span(minutes, in_bed) if in_bed else expected
    watched = Span(min(needed.start, expected.start), min(max(needed.end, expected.end), 2**62))
    waking = Span(minutes.start, own.start)
    midday = Span(
        max(waking.start, waking.middle - 5 * HOUR), min(waking.end, waking.middle + 5 * HOUR)
    )

    # Some people lie quite still for hours, so a stuck sensor is judged against their own record.
    stillest = max(day.unchanging_minutes for day in baseline.days) if baseline else 4 * 60
    unchanging = _longest_unchanging(part(minutes, watched))
    night_usable = night.valid and unchanging < max(1.5 * _STUCK_MINUTES, 1.5 * stillest)
    unseen = watched.minutes * (1 - coverage(minutes, watched))
    day_usable = (
        midday.minutes >= 4 * 60
        and coverage(minutes, midday) >= LEAST_COVERAGE
        and _longest_unchanging(part(minutes, waking)) < max(_STUCK_MINUTES, stillest)
    )
    daytime = round(float(np.nanmean(part(minutes, midday).count)), 2) if day_usable else None

    level = baseline.typical("daytime_counts") if baseline else None
    core = Span(expected.start + _CORE_MARGIN, expected.end - _CORE_MARGIN)
    return Observation(
        evening=search.evening,
        night=night,
        night_usable=night_usable,
        night_whole=night_usable and unseen <= _MOST_UNWORN_MINUTES,
        daytime_counts=daytime,
        nap_minutes=night.nap_minutes if day_usable else None,
        up_minutes=int(up(part(minutes, core)).sum()),
        active_minutes=0,
        unchanging_minutes=unchanging,
    )


def _longest_unchanging(minutes: Minutes) -> int:
    """The longest run of worn minutes with one and the same count."""
    same = minutes.count[1:] == minutes.count[:-1]
    return max((run.minutes + 1 for run in runs(same, 0)), default=0)
