"""One resident's night for the handover: a sentence on it, and what was unusual."""

from datetime import date, tzinfo
from typing import Literal, NamedTuple

import numpy as np

from dashboards import words
from stream_scoring.daily.clock import (
    MINUTE,
    clock_difference,
    clock_minutes,
    local_time,
    say_clock,
    say_duration,
)
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.records import Night, Usual
from stream_scoring.daily.spans import Span, asleep, part, up, worn

# In the handover's order. "unfinished" is a night that has no summary yet, and nothing odd so far.
Status = Literal["unusual", "not_measured", "unfinished", "no_baseline", "usual", "away"]

# These only order a list for someone who reads it anyway, so they are looser than the alert rules.
_SLEEP_SHARE, _LEAST_CHANGE_MINUTES = 0.3, 60
_SHIFT_MINUTES = 120
_LITTLE_SLEEP_MINUTES = 180
_LONGEST_GAP_MINUTES = 120


class Review(NamedTuple):
    status: Status
    summary: str
    reasons: tuple[str, ...] = ()


def review_night(night: Night, zone: tzinfo) -> Review:
    if not night.valid:
        return Review("not_measured", f"Not measured. {night.invalid_reason}")
    slept, usually, is_daily = night.headline_sleep()
    summary = f"Slept {say_duration(slept)}{' in 24 h' * is_daily}"
    if night.bed_time and not is_daily:
        bed = words.time_of_day(night.bed_time, zone, night.bed_time_source)
        get_up = words.time_of_day(night.get_up_time, zone, night.get_up_time_source)
        summary += f", {bed} to {get_up}"
    summary += "." if usually is None else f"; usually {say_duration(usually)}."
    reasons = []
    if usually is None:
        reasons += ["Hardly slept."] * (slept < _LITTLE_SLEEP_MINUTES)
    elif abs(slept - usually) >= max(_SLEEP_SHARE * usually, _LEAST_CHANGE_MINUTES):
        change = say_duration(abs(slept - usually))
        reasons.append(f"Slept {change} {'less' if slept < usually else 'more'} than usual.")
    if night.usual and not is_daily:
        reasons += _time_up(night.up_minutes or 0, night.usual)
        reasons += _shifted("Settled", night.bed_time, night.usual.bed_clock_minutes, zone)
        reasons += _shifted("Got up", night.get_up_time, night.usual.get_up_clock_minutes, zone)
    status: Status = "unusual" if reasons else "no_baseline" if usually is None else "usual"
    return Review(status, summary, tuple(reasons))


def night_span(evening: date, zone: tzinfo, now: int) -> Span:
    """What `review_so_far` reads."""
    start = local_time(evening, 20, zone)
    return Span(start, max(start, min(now - now % MINUTE, local_time(evening, 34, zone))))


def review_so_far(minutes: Minutes, evening: date, before: Night | None, zone: tzinfo) -> Review:
    """For a night without a summary: at an early handover, most residents are still in bed."""
    seen = np.flatnonzero(worn(minutes))
    if not len(seen):
        return Review("not_measured", "Not measured. No data, or the device was not worn.")
    is_asleep = asleep(minutes) & ~up(minutes)
    slept, gap = int(is_asleep.sum()), len(minutes) - len(seen)
    last = words.time_of_day(minutes.start + MINUTE * (int(seen[-1]) + 1), zone)
    amount = f"Slept {say_duration(slept)}" if slept else "No sleep seen"
    summary = f"{amount} from 20:00 to {last}."
    is_measured = gap <= _LONGEST_GAP_MINUTES
    if not is_measured:
        summary += f" Not measured for {say_duration(gap)}."
    reasons = []
    has_main_night = before is None or before.main_night
    if has_main_night and before and (usual := before.usual):
        # An hour inside their usual night, so that an ordinary late evening does not count.
        start = _in_night(evening, usual.bed_clock_minutes + 60, zone)
        end = _in_night(evening, usual.get_up_clock_minutes - 60, zone)
        core = Span(max(start, minutes.start), min(end, minutes.end))
        if core.start < core.end:
            reasons += _time_up(int(up(part(minutes, core)).sum()), usual)
    is_morning = minutes.end >= local_time(evening, 29, zone)
    if has_main_night and is_measured and is_morning and slept < _LITTLE_SLEEP_MINUTES:
        reasons.append("Has hardly slept so far.")
    status: Status = "unusual" if reasons else "unfinished" if is_measured else "not_measured"
    return Review(status, summary, tuple(reasons))


def _in_night(evening: date, clock: int, zone: tzinfo) -> int:
    """That time of day, in the 24 h from 15:00 on `evening`."""
    return local_time(evening, 15 + (clock / 60 - 15) % 24, zone) // MINUTE * MINUTE


def _time_up(minutes: int, usual: Usual) -> list[str]:
    if minutes < usual.up_minutes + _LEAST_CHANGE_MINUTES:
        return []
    usually = say_duration(usual.up_minutes) if usual.up_minutes else "not at all"
    return [f"Up for {say_duration(minutes)} in the night; usually {usually}."]


def _shifted(verb: str, at: int | None, usual_clock: int, zone: tzinfo) -> list[str]:
    shift = clock_difference(clock_minutes(at, zone), usual_clock) if at else 0
    if abs(shift) < _SHIFT_MINUTES:
        return []
    direction = "later" if shift > 0 else "earlier"
    return [
        f"{verb} {say_duration(abs(shift))} {direction} than the usual {say_clock(usual_clock)}."
    ]
