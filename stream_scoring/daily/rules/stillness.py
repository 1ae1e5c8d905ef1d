"""`no_movement`: stillness that outlasts what this person shows at that time of day.

It reads no state and needs no baseline, so it works from the first day and with any scorer.
"""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import DAY, HOUR, MINUTE, clock_minutes, say_duration, say_moment
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.movement import Movement
from stream_scoring.daily.records import AlertUpdate, Cleared, Event, Finding, Worsened
from stream_scoring.daily.spans import Read
from stream_scoring.daily.state import MonitorState, StillnessState, single


class _Limit(NamedTuple):
    minutes: int
    strays: int


KIND = "no_movement"
_SHORTEST_MINUTES, _LONGEST_MINUTES = 150, 235
_MARGIN_MINUTES = 120  # the limit is this and twice the person's longest stillness
_STRAYS_AT_NIGHT, _STRAYS_BY_DAY = 4, 8  # "by day" is when this person is never still for long
_MANY_STRAYS = _Limit(minutes=480, strays=14)
_WORN_MOVING_MINUTES = 10  # a new wearable often lies on a desk for its first hours
_LEARNING = 3 * DAY
_DAILY_FADE = 0.95
_SLOT = 2 * HOUR
_SLOTS = DAY // _SLOT
_RECHECK_OPEN = 10 * MINUTE
_RECHECK_GAP = 30 * MINUTE  # a backlog may yet fill it
_MOVING_MINUTES, _WITHIN_MINUTES = 5, 30  # end the alert


def switch(state: MonitorState, is_on: bool, now: int) -> list[Event]:
    """Follow the setting. Switching the rule off ends its alert."""
    before = state.stillness
    if is_on and before:
        return []
    fresh = StillnessState(watched_from=now, check_at=now, was_worn=True)
    state.stillness = fresh if is_on else None
    was_open = before and before.still_from is not None
    return [Cleared(KIND, now)] if was_open else []


def check_stillness(state: StillnessState, zone: tzinfo, read: Read) -> list[Event]:
    """Make the check that is due at `state.check_at`, and set the next."""
    now = state.check_at
    recent = read(now - _SLOT, now)
    state.peak = single(np.fmax.reduce(recent.reading, initial=state.peak))
    if state.still_from is not None:
        return _check_open(state, state.still_from, zone, recent)
    slot = clock_minutes(now, zone) * MINUTE // _SLOT
    movement = Movement(recent.reading, state.peak)
    if not state.was_worn:
        is_worn = movement.moving().sum() >= _WORN_MOVING_MINUTES
        state.was_worn = bool(is_worn or recent.has_wear_flag.any())
    limits = _limits(state, slot)
    for limit in limits[-2:]:  # most checks end without reading further back
        if movement.still_minutes(_STRAYS_BY_DAY) < len(recent):
            break
        recent = read(now - limit.minutes * MINUTE, recent.start).joined(recent)
        movement = Movement(recent.reading, state.peak)
    stills = [movement.still_minutes(limit.strays) for limit in limits]
    _learn(state, slot, stills[0])
    left, still = min((limit.minutes - n, n) for limit, n in zip(limits, stills, strict=True))
    if left > 0 or not state.was_worn:
        has_gap = np.count_nonzero(np.isnan(recent.reading)) / len(recent) > 0.2
        longest_wait = _RECHECK_GAP if has_gap else _SLOT - now % _SLOT
        state.check_at += min(left * MINUTE if left > 0 else _RECHECK_GAP, longest_wait)
        return []
    state.still_from = now - still * MINUTE
    state.check_at, state.tell_again_at = now + _RECHECK_OPEN, now + still * MINUTE
    return [Finding(KIND, "live", now, _message(state.still_from, zone, recent), "urgent")]


def _limits(state: StillnessState, slot: int) -> list[_Limit]:
    """Stillness fires at the first of these that it reaches."""
    longest = max(state.longest[(slot + step) % _SLOTS] for step in (-1, 0, 1))
    own = max(_SHORTEST_MINUTES, _MARGIN_MINUTES + 2 * longest)
    if state.check_at < state.watched_from + _LEARNING:
        own = _LONGEST_MINUTES
    strays = _STRAYS_BY_DAY if own == _SHORTEST_MINUTES else _STRAYS_AT_NIGHT
    return [_Limit(own, strays=1), _Limit(_LONGEST_MINUTES, strays), _MANY_STRAYS]


def _learn(state: StillnessState, slot: int, still: int) -> None:
    """A stillness is learned half a day later, so that it cannot raise its own limit."""
    state.latest[str(slot)] = max(still, state.latest.get(str(slot), 0))
    opposite = (slot + _SLOTS // 2) % _SLOTS
    if (seen := state.latest.pop(str(opposite), None)) is not None:
        state.longest[opposite] = max(seen, int(_DAILY_FADE * state.longest[opposite]))
        state.peak = single(state.peak * _DAILY_FADE ** (1 / _SLOTS))


def _check_open(
    state: StillnessState, still_from: int, zone: tzinfo, recent: Minutes
) -> list[Event]:
    """Only movement ends it. Staff are told again each time that its length has doubled."""
    now = state.check_at
    state.check_at += _RECHECK_OPEN
    if Movement(recent.reading, state.peak).moving()[-_WITHIN_MINUTES:].sum() >= _MOVING_MINUTES:
        state.still_from = None
        return [Cleared(KIND, now)]
    if now < state.tell_again_at or np.isnan(recent.reading[-_WITHIN_MINUTES:]).mean() > 0.5:
        return []
    state.tell_again_at = now + (now - still_from)
    return [Worsened(KIND, AlertUpdate(now, _message(still_from, zone, recent), "urgent"))]


def _message(still_from: int, zone: tzinfo, recent: Minutes) -> str:
    length = say_duration(round((recent.end - still_from) / MINUTE / 5) * 5)
    what = f"No movement for about {length}, from {say_moment(still_from, zone)}."
    if recent.has_wear_flag[-_WITHIN_MINUTES:].any():
        return f"{what} The wearable said it was worn. Check on the resident."
    return f"{what} Check on the resident, and whether the wearable is on the wrist."
