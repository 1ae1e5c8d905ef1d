"""Going away ends every condition, and none begins until the return.

So nothing from before can hide what holds afterwards: that is found afresh.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import date

from stream_scoring.daily.clock import MINUTE, whole_minute
from stream_scoring.daily.exclusions import Exclusions
from stream_scoring.daily.night_search import NightSearch
from stream_scoring.daily.records import Cleared, Event, Night
from stream_scoring.daily.rules import stillness
from stream_scoring.daily.rules.observation import Observation
from stream_scoring.daily.state import BaselineState, LiveState, StillnessState, WearState

_RECHECK = 30 * MINUTE

Check = Callable[[int], list[Event]]  # takes a rule's decisions up to a time


def unjudged(evening: date, night: Night, reason: str) -> Observation:
    """A night, with the day before it, on which no rule fires and no baseline rests."""
    night = replace(night, valid=False, invalid_reason=reason, sleep_24h_minutes=None)
    return Observation(
        evening=evening,
        night=night,
        rest=None,
        night_usable=False,
        night_whole=False,
        daytime_counts=None,
        brisk_counts=None,
        nap_minutes=None,
        daily_sleep_minutes=None,
        least_sleep_minutes=None,
        own_night_activity=None,
        usual_night_activity=None,
        lost_rest=None,
        hourly_activity=b"",
        unchanging_minutes=0,
    )


def judge_night(
    state: BaselineState,
    exclusions: Exclusions,
    search: NightSearch,
    judge: Callable[[], list[Event]],
    now: int,
) -> list[Event]:
    """Call `judge`, which also adds a whole night to the baseline, but raise nothing while away."""
    today = search.evening.toordinal()
    # From early on the night's date, so as to reach back to the last night's own judgement.
    spans = list(exclusions.away_during(search.at(0), now))
    if not spans:
        return judge()
    events = _end_conditions(state, today - 1, now)
    if spans[-1].start > state.away_noted_at:
        state.away_noted_at = spans[-1].start
        events += _end_trends(state, now)
    if now >= spans[-1].end:
        return events + judge()
    events += [event for event in judge() if isinstance(event, Cleared)]
    return events + _end_conditions(state, today, now) + _end_trends(state, now)


def _end_conditions(state: BaselineState, last_day: int, now: int) -> list[Event]:
    ended = [condition for condition in state.conditions if condition.first_day <= last_day]
    state.conditions = [c for c in state.conditions if c.first_day > last_day]
    return [Cleared(condition.kind, now) for condition in ended]


def _end_trends(state: BaselineState, now: int) -> list[Event]:
    holding = {"slow_decline": state.declined_from, "weak_rhythm": state.weak_rhythm_until}
    state.declined_from = state.weak_rhythm_until = None
    return [Cleared(kind, now) for kind, level in holding.items() if level is not None]


def check_live(state: LiveState, exclusions: Exclusions, check: Check, now: int) -> list[Event]:
    events: list[Event] = []
    for span in exclusions.away_during(min(state.check_at.values(), default=now), now):
        events += check(span.start - MINUTE)
        events += [Cleared(kind, span.start) for kind in state.open_kinds]
        resume_at, state.open_kinds = min(span.end, now + _RECHECK), []
        state.check_at = {kind: max(at, resume_at) for kind, at in state.check_at.items()}
    return events + check(now)


def check_stillness(
    state: StillnessState, exclusions: Exclusions, check: Check, now: int
) -> list[Event]:
    events: list[Event] = []
    for span in exclusions.away_during(state.check_at, now):
        events += check(span.start - MINUTE)
        if state.still_from is not None:
            events.append(Cleared(stillness.KIND, span.start))
        state.still_from = None
        state.check_at = max(state.check_at, min(span.end, now + _RECHECK))
    return events + check(now)


def check_wear(state: WearState, exclusions: Exclusions, check: Check, now: int) -> list[Event]:
    events: list[Event] = []
    for span in exclusions.away_during(state.seen_through, now):
        events += check(span.start)
        if state.open_kind:
            events.append(Cleared(state.open_kind, span.start))
        state.open_kind, state.unworn_minutes = None, {}
        state.seen_through = max(state.seen_through, min(span.end, whole_minute(now)))
    return events + check(now)
