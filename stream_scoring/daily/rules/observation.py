"""A night and the day before it, reduced to what the rhythm rules may rely on.

Whatever a fault of the device could have caused is unknown here, so that it raises no rhythm alert.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np

from stream_scoring.daily.clock import DAY, DAY_MINUTES, HOUR
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.movement import above_floor, longest_unchanging
from stream_scoring.daily.night_search import InBed, NightSearch
from stream_scoring.daily.nights import LEAST_COVERAGE, needed_span
from stream_scoring.daily.records import Night
from stream_scoring.daily.rules.baseline import Baseline, percentile
from stream_scoring.daily.rules.night_activity import (
    BusiestHours,
    LostRest,
    busiest_hours,
    hourly_activity,
    lost_rest,
)
from stream_scoring.daily.spans import (
    Span,
    asleep,
    count_true,
    coverage,
    part,
    places,
    resting,
    worn,
)
from stream_scoring.daily.state import DaySummary, single

_MAX_UNWORN_MINUTES = 100
_DAYTIME = 12 * HOUR
_SHORTEST_DAYTIME_MINUTES = 6 * 60
_BRISK_PERCENTILE = 90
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
    brisk_counts: float | None  # their 90th percentile
    nap_minutes: int | None
    daily_sleep_minutes: int | None
    least_sleep_minutes: int | None  # in any 24 h that hold the night
    own_night_activity: float | None  # within the night as it was, once that is final
    usual_night_activity: BusiestHours | None  # within the usual hours of rest
    lost_rest: LostRest | None
    hourly_activity: bytes  # once the night is final
    unchanging_minutes: int

    def summary(self) -> DaySummary | None:
        """The day as a baseline holds it, if it belongs in one."""
        if not self.night_usable:
            return None
        return DaySummary(
            day=self.evening.toordinal(),
            bed_time=self.rest and self.rest.start,
            get_up_time=self.rest and self.rest.end,
            total_sleep_minutes=self.night.total_sleep_minutes or 0,
            waso_minutes=self.night.waso_minutes or 0,
            up_minutes=self.night.up_minutes or 0,
            efficiency_percent=single(self.night.efficiency_percent or 0.0),
            nap_minutes=self.nap_minutes,
            daytime_counts=self.daytime_counts,
            night_activity=self.own_night_activity and single(self.own_night_activity),
            unchanging_minutes=self.unchanging_minutes,
            daily_sleep_minutes=self.daily_sleep_minutes,
            hourly_activity=self.hourly_activity,
            brisk_counts=self.brisk_counts,
        )


def observe(
    search: NightSearch,
    minutes: Minutes,
    in_bed: InBed | None,
    night: Night,
    baseline: Baseline | None,
    device_changed_at: int | None,
) -> Observation:
    """`minutes` begin at `search.read_from`. The baseline's counts may be an earlier device's."""
    minutes = minutes.with_count(above_floor(minutes.count))
    rest = in_bed.span if in_bed and night.bed_time else None
    usual_nights = baseline.usual_nights(search.evening) if baseline else []
    expected = usual_nights[0] if usual_nights else rest or search.night_hours
    needed = needed_span(minutes, in_bed) if in_bed else expected
    watched = part(minutes, Span(min(needed.start, expected.start), max(needed.end, expected.end)))

    # Some people lie quite still for hours, so a stuck sensor is judged against their own record.
    stillest = max(day.unchanging_minutes for day in baseline.days) if baseline else 4 * 60
    unchanging = longest_unchanging(watched.count)
    night_usable = night.valid and unchanging < max(_STUCK_AT_NIGHT_MINUTES, 1.5 * stillest)
    has_main_night = rest and night.valid and (baseline is None or baseline.has_main_night)
    waking = Span(search.search_from, (rest if rest and night.valid else expected).start)
    if waking.minutes < _SHORTEST_DAYTIME_MINUTES or not has_main_night:
        waking = Span(search.day.start, search.day.start + _DAYTIME)
    daytime, brisk = _daytime_counts(minutes, waking, max(_STUCK_BY_DAY_MINUTES, stillest))
    is_day_usable = daytime is not None

    typical = baseline.typical("daytime_counts") if baseline else None
    if device_changed_at is not None:
        typical, daytime = None, daytime if device_changed_at <= waking.start else None
    level = typical.centre if typical else daytime
    busiest = [busiest_hours(minutes, usual, level) for usual in usual_nights if level]
    own, hourly = None, b""
    if level and night.final:  # only the baseline needs these
        is_own = night.main_night or not busiest
        own = (busiest_hours(minutes, rest or expected, level) if is_own else min(busiest)).score
        hourly = hourly_activity(part(minutes, search.day), level, search.zone)
    return Observation(
        evening=search.evening,
        night=night,
        rest=rest,
        night_usable=night_usable,
        night_whole=night_usable and count_true(~worn(watched)) <= _MAX_UNWORN_MINUTES,
        daytime_counts=daytime,
        brisk_counts=None if daytime is None else brisk,
        nap_minutes=night.nap_minutes if is_day_usable else None,
        daily_sleep_minutes=night.daily_sleep_minutes if is_day_usable and night_usable else None,
        least_sleep_minutes=_least_sleep(search, minutes) if night_usable else None,
        own_night_activity=own,
        usual_night_activity=min(busiest, default=None),
        lost_rest=lost_rest(minutes, expected, level, baseline) if baseline and level else None,
        hourly_activity=hourly,
        unchanging_minutes=unchanging,
    )


def _daytime_counts(
    minutes: Minutes, waking: Span, stuck_minutes: int
) -> tuple[float, float] | tuple[None, None]:
    """The mean count, and that of a brisk minute."""
    daytime = Span(
        max(waking.start, waking.middle - _DAYTIME // 2),
        min(waking.end, waking.middle + _DAYTIME // 2),
    )
    if (
        coverage(minutes, daytime) < LEAST_COVERAGE
        or longest_unchanging(part(minutes, waking).count) >= stuck_minutes
    ):
        return None, None
    counts = part(minutes, daytime).count
    is_known = ~np.isnan(counts)
    mean = np.where(is_known, counts, 0).sum() / count_true(is_known)
    return single(mean), single(percentile(counts[is_known], _BRISK_PERCENTILE))


def _least_sleep(search: NightSearch, minutes: Minutes) -> int | None:
    """Whatever may have been sleep counts as such: motionless rest, and unworn time at night."""
    night, is_worn = search.night_hours, worn(minutes)
    maybe_asleep = asleep(minutes) | resting(minutes) & (minutes.count == 0)
    maybe_asleep[places(minutes, night)] |= ~is_worn[places(minutes, night)]
    ends = range(min(night.end, minutes.end), min(minutes.end, night.start + DAY) + 1, HOUR)
    sleeps = [
        count_true(maybe_asleep[day])
        for day in (places(minutes, Span(end - DAY, end)) for end in ends)
        if count_true(is_worn[day]) >= LEAST_COVERAGE * DAY_MINUTES
    ]
    return min(sleeps, default=None)
