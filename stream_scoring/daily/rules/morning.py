"""The morning's checks on provisional states, which neither a gap nor a look-ahead holds back."""

from typing import NamedTuple

from stream_scoring.daily.clock import HOUR, MINUTE
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.movement import above_floor
from stream_scoring.daily.night_search import DAY_BOUNDARY_HOUR, InBed, NightSearch
from stream_scoring.daily.periods import RestPeriod
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.rules.night_activity import busiest_hours
from stream_scoring.daily.rules.rhythm import is_busy
from stream_scoring.daily.spans import Read, Span, part, up

_STEP = 30 * MINUTE
_FIRST_CHECK_BEFORE_MORNING = 90 * MINUTE
_UP_FOR = 15 * MINUTE
_SHORTEST_NIGHT_MINUTES = 3 * 60


class Judgeable(NamedTuple):
    minutes: Minutes
    as_scored: Minutes  # with the provisional states alone
    in_bed: InBed | None  # by those
    is_over: bool  # if not, the night is only known to have been broken


def look(search: NightSearch, baseline: Baseline | None, read: Read, now: int) -> Judgeable | None:
    """The day's minutes up to `now`, if there is something to judge in them."""
    may_be_over = _may_be_over(search, baseline, read, now)
    if not (may_be_over or _had_busy_hours(search, baseline, read, now)):
        return None
    minutes = read(search.read_from, now)
    as_scored = minutes.as_provisional()
    periods = search.periods(as_scored)
    in_bed = search.in_bed(as_scored, periods)
    is_over = may_be_over and _is_over(search, baseline, as_scored, periods, in_bed)
    if may_be_over and not (is_over or _had_busy_hours(search, baseline, read, now)):
        return None
    return Judgeable(minutes, as_scored, in_bed, is_over)


def first_check(search: NightSearch, baseline: Baseline | None) -> int:
    at = _morning(search, baseline) - (_FIRST_CHECK_BEFORE_MORNING if baseline else 0)
    return at - at % _STEP


def next_check(search: NightSearch, baseline: Baseline | None, now: int) -> int | None:
    """None once it is too late for the night to end."""
    if now >= search.at(24 + DAY_BOUNDARY_HOUR):
        return None
    return now + (2 * _STEP if now + 2 * _STEP <= _morning(search, baseline) else _STEP)


def _morning(search: NightSearch, baseline: Baseline | None) -> int:
    """Before this, being up is more likely a break in the night than its end."""
    if baseline is None:
        return search.at(24 + 6.5)
    return min(baseline.usual_night(search.evening).end - _STEP, search.at(24 + 14))


def _had_busy_hours(search: NightSearch, baseline: Baseline | None, read: Read, now: int) -> bool:
    """Whether the night has been broken already. This reads only the usual hours of rest."""
    level = baseline and baseline.typical("daytime_counts")
    if not (baseline and level and level.centre):
        return False
    usual = baseline.usual_night(search.evening)
    if now > usual.end + HOUR:
        return False
    minutes = read(usual.start - HOUR, now).as_provisional()
    minutes = minutes.with_count(above_floor(minutes.count))
    busiest = busiest_hours(minutes, usual, level.centre)
    return busiest.between_rests and is_busy(busiest.score, baseline)


def _may_be_over(search: NightSearch, baseline: Baseline | None, read: Read, now: int) -> bool:
    """A quick test, before `_is_over` reads the whole day."""
    if baseline and not baseline.has_main_night:
        return now >= max(search.day.end, _morning(search, baseline))
    if now < _morning(search, baseline):
        return False
    return bool(up(read(now - _STEP, now).as_provisional()).any())


def _is_over(
    search: NightSearch,
    baseline: Baseline | None,
    minutes: Minutes,
    periods: list[RestPeriod],
    in_bed: InBed | None,
) -> bool:
    """Whether the resident has got up from the night, or is up when it should have ended."""
    if baseline and not baseline.has_main_night:
        return True
    now = minutes.end
    if in_bed is None or in_bed.span.minutes < _SHORTEST_NIGHT_MINUTES:
        is_late = now >= max(search.day.end, _morning(search, baseline) + HOUR)
        return is_late and bool(up(part(minutes, Span(now - _STEP, now))).mean() > 0.5)
    end = in_bed.span.end
    resting_again = any(p.span.end == now and p.span.start < end + HOUR for p in periods)
    return now >= end + _UP_FOR and not resting_again
