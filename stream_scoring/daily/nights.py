"""The measures of one night (González 2014, section 1.3), and whether they can be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np

from stream_scoring.daily.clock import (
    HOUR,
    MINUTE,
    circular_mean,
    circular_sd,
    clock_minutes,
    say_duration,
)
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.movement import longest_unchanging
from stream_scoring.daily.night_search import InBed, NightSearch
from stream_scoring.daily.periods import rest_bouts
from stream_scoring.daily.records import Nap, Night, Record
from stream_scoring.daily.spans import (
    Span,
    asleep,
    count_true,
    coverage,
    part,
    places,
    resting,
    run_edges,
    runs,
    up,
    worn,
)
from stream_scoring.epochs import State

LEAST_COVERAGE = 0.8
_EDGE = 5 * MINUTE  # a rest this near to unseen time may have gone on in it
_UNKNOWN_EDGE = 110 * MINUTE  # next to this much unseen time, bed or get-up time is unknown
_LONGEST_UNSEEN_EDGE = 4 * HOUR
_MOTIONLESS_MINUTES = 10 * 60  # no sleeper lies quite still for so long
_NEED_A_BED_TIME = (
    "bed_time",
    "get_up_time",
    "bed_time_source",
    "get_up_time_source",
    "latency_minutes",
)

Measures = dict[str, Any]  # some of a `Night`'s fields


def measure_night(
    search: NightSearch, minutes: Minutes, in_bed: InBed | None, recorded: Span, *, final: bool
) -> Night:
    """The night and the day before it. `minutes` begin at `search.read_from`."""
    whole_day, minutes = minutes, part(minutes, Span(search.cycle_from, minutes.end))
    needed = needed_span(minutes, in_bed) if in_bed else search.night_hours
    reason = _invalid_reason(search, minutes, in_bed, needed, recorded)
    night: Measures = {
        "date": search.evening.isoformat(),
        "final": final,
        "valid": reason is None,
        "invalid_reason": reason,
        "coverage_percent": round(100 * coverage(minutes, needed), 1),
    }
    if in_bed:
        night |= sleep_measures(minutes, in_bed)
    elif reason is None:
        night |= {"time_in_bed_minutes": 0, "total_sleep_minutes": 0}
    slept = night.get("total_sleep_minutes") if reason is None else None
    day = Span(minutes.start, in_bed.span.start if in_bed else search.night_hours.end)
    night |= _naps(minutes, day, slept)
    if reason is None:
        night |= _daily_totals(whole_day, search.day, slept)
    if in_bed and not in_bed.got_up:
        night |= {"main_night": False} | dict.fromkeys(_NEED_A_BED_TIME)
    return Night(**night)


def sleep_measures(minutes: Minutes, in_bed: InBed) -> Measures:
    """Unworn minutes are neither sleep nor wake, and efficiency is taken over the worn ones."""
    span = in_bed.span
    times: Measures = {
        "bed_time": span.start,
        "get_up_time": span.end,
        "bed_time_source": in_bed.bed_source,
        "get_up_time_source": in_bed.get_up_source,
        "time_in_bed_minutes": span.minutes,
    }
    bed = part(minutes, span)
    worn_minutes = count_true(worn(bed))
    if not worn_minutes:
        return times
    bouts = runs(asleep(bed), bed.start)
    if not bouts:
        return times | {"total_sleep_minutes": 0, "efficiency_percent": 0.0}
    sleep_period = Span(bouts[0].start, bouts[-1].end)
    sleeping = part(bed, sleep_period)
    is_awake = ~asleep(sleeping)[worn(sleeping)]
    lengths = [bout.minutes for bout in bouts]
    moving_share = count_true(bed.count > 0) / worn_minutes
    brief_share = lengths.count(1) / len(bouts)
    return times | {
        "sleep_onset": sleep_period.start,
        "sleep_offset": sleep_period.end,
        "mid_sleep": sleep_period.middle,
        "latency_minutes": Span(span.start, sleep_period.start).minutes,
        "total_sleep_minutes": sum(lengths),
        "waso_minutes": count_true(is_awake),
        "efficiency_percent": round(100 * sum(lengths) / worn_minutes, 2),
        "awakenings": len(run_edges(is_awake)) // 2,
        "fragmentation_percent": round(100 * (moving_share + brief_share), 2),
        "up_minutes": count_true(up(sleeping)),
    }


def needed_span(minutes: Minutes, in_bed: InBed) -> Span:
    """The time in bed, and any unworn stretch that an estimated end of it touches."""
    start, end = in_bed.span
    for gap in runs(~worn(minutes), minutes.start):
        if in_bed.bed_source == "estimate" and gap.start < start <= gap.end + _EDGE:
            start = max(gap.start, in_bed.span.start - _LONGEST_UNSEEN_EDGE)
        if in_bed.get_up_source == "estimate" and gap.start - _EDGE <= end < gap.end:
            end = min(gap.end, in_bed.span.end + _LONGEST_UNSEEN_EDGE)
    return Span(start, end)


def _invalid_reason(
    search: NightSearch, minutes: Minutes, in_bed: InBed | None, needed: Span, recorded: Span
) -> str | None:
    span = in_bed.span if in_bed else needed
    began, ended = _cut_off(search, in_bed, recorded) if in_bed else (False, False)
    if began:
        return "the recording began during the night"
    if (unchanging := longest_unchanging(part(minutes, span).count)) >= _MOTIONLESS_MINUTES:
        return f"no movement for {say_duration(unchanging)}"
    if ended:
        return "the recording ended during the night"
    unseen_edge = max(span.start - needed.start, needed.end - span.end)
    if coverage(minutes, needed) < LEAST_COVERAGE or unseen_edge >= _UNKNOWN_EDGE:
        return _say_unworn(minutes, needed)
    # The real night may lie in the unworn hours, and what was found be only a doze.
    small_hours = Span(search.at(24), search.at(24 + 6))
    if in_bed and in_bed.bed_source != "diary" and coverage(minutes, small_hours) < 0.5:
        return _say_unworn(minutes, small_hours)
    return None


def _cut_off(search: NightSearch, in_bed: InBed, recorded: Span) -> tuple[bool, bool]:
    """Whether the recording began, and whether it ended, during the night."""
    if in_bed.bed_source == "diary":
        start, end = in_bed.span
        return start + _EDGE < recorded.start < end, start < recorded.end < end - _EDGE
    start, end = in_bed.rest or in_bed.span  # a press does not show that the rest was over
    return start <= recorded.start + _EDGE, recorded.end <= max(end + _EDGE, search.at(24 + 5))


def _say_unworn(minutes: Minutes, span: Span) -> str:
    seen = part(minutes, span)
    off_wrist = int(np.sum(seen.sleep == State.OFF_WRIST))
    missing = span.minutes - count_true(worn(seen)) - off_wrist
    if missing == span.minutes:
        return "no data"
    causes = (("off the wrist", off_wrist), ("no data", missing))
    return " and ".join(f"{what} for {say_duration(length)}" for what, length in causes if length)


def _naps(minutes: Minutes, day: Span, night_sleep: int | None) -> Measures:
    is_asleep = asleep(minutes)
    naps = tuple(
        Nap(bout.start, bout.end, slept)
        for bout in rest_bouts(part(minutes, day))
        if (slept := count_true(is_asleep[places(minutes, bout)]))
    )
    if coverage(minutes, day) < LEAST_COVERAGE:
        return {"naps": naps}
    napped = sum(nap.sleep_minutes for nap in naps)
    in_all = None if night_sleep is None else night_sleep + napped
    return {"naps": naps, "nap_minutes": napped, "sleep_24h_minutes": in_all}


def _daily_totals(minutes: Minutes, day: Span, night_sleep: int | None) -> Measures:
    if coverage(minutes, day) < LEAST_COVERAGE:
        return {}
    minutes = part(minutes, day)
    slept = count_true(asleep(minutes))
    return {
        "daily_sleep_minutes": slept,
        "daily_rest_minutes": count_true(resting(minutes)),
        "daily_rest_bouts": len(rest_bouts(minutes)),
        "main_night": 2 * (night_sleep or 0) >= slept,
    }


@dataclass(frozen=True)
class NightAverages(Record):
    """Means over the valid final nights. Those of clock times, and their SDs, are circular."""

    nights: int
    bed_clock_minutes: float | None
    bed_sd_minutes: float | None
    get_up_clock_minutes: float | None
    get_up_sd_minutes: float | None
    mid_sleep_clock_minutes: float | None
    mid_sleep_sd_minutes: float | None
    total_sleep_minutes: float | None
    waso_minutes: float | None
    efficiency_percent: float | None
    nap_minutes: float | None
    sleep_24h_minutes: float | None
    daily_sleep_minutes: float | None


def average_nights(nights: Iterable[Night], zone: tzinfo) -> NightAverages:
    valid = [night for night in nights if night.valid and night.final]

    def known(name: str) -> list[int]:
        return [value for night in valid if (value := getattr(night, name)) is not None]

    def rounded(value: float | None) -> float | None:
        return None if value is None else round(value, 1)

    measures: dict[str, float | None] = {}
    for stem, name in (("bed", "bed_time"), ("get_up", "get_up_time"), ("mid_sleep", "mid_sleep")):
        times = [clock_minutes(at, zone) for at in known(name)]
        measures[f"{stem}_clock_minutes"] = rounded(circular_mean(times))
        measures[f"{stem}_sd_minutes"] = rounded(circular_sd(times))
    for name in (
        "total_sleep_minutes",
        "waso_minutes",
        "efficiency_percent",
        "nap_minutes",
        "sleep_24h_minutes",
        "daily_sleep_minutes",
    ):
        values = known(name)
        measures[name] = rounded(sum(values) / len(values) if values else None)
    return NightAverages(nights=len(valid), **measures)
