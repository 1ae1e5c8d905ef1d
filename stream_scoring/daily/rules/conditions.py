"""From the rules that fire each day to findings: one for a disruption, however long it lasts."""

from stream_scoring.daily.records import Cleared, Event, Finding
from stream_scoring.daily.rules.baseline import ADOPT_AFTER_DAYS, KEPT_DAYS, Baseline
from stream_scoring.daily.rules.decline import check_decline
from stream_scoring.daily.rules.observation import Observation
from stream_scoring.daily.rules.rhythm import RULES
from stream_scoring.daily.state import BaselineState, Condition

_CALM_DAYS_TO_CLEAR = 2  # one is enough after a single bad day
_TIMING_KINDS = ("day_night_reversed", "timing_shifted")


def update_conditions(
    state: BaselineState, seen: Observation, baseline: Baseline | None, now: int
) -> list[Event]:
    """Judge one day against the baseline before it, and then remember it."""
    fired = {
        kind: message
        for kind, rule in RULES.items()
        if baseline and (message := rule.check(seen, baseline))
    }
    events = _open(state, fired, seen.evening.toordinal(), now)
    if summary := seen.summary():
        state.days = [*state.days, summary._replace(disrupted=bool(fired))][-KEPT_DAYS:]
    events += _age(state, set(fired), seen, now)
    if sum(day.disrupted for day in state.days) > ADOPT_AFTER_DAYS:  # most days, so now normal
        state.days = [day._replace(disrupted=False) for day in state.days]
    return events + check_decline(state, seen.daytime_counts, now)


def _open(state: BaselineState, fired: dict[str, str], today: int, now: int) -> list[Event]:
    events: list[Event] = []
    for kind, message in fired.items():
        if any(kind in condition.covers for condition in state.conditions):
            continue
        same = next((c for c in state.conditions if _is_part_of(c, kind, today)), None)
        if same and (same.first_day == today or not _supersedes(kind, same.kind)):
            same.covers.append(kind)
        else:
            if same:
                state.conditions.remove(same)
                events.append(Cleared(same.kind, now))
            covers = [kind, *same.covers] if same else [kind]
            state.conditions.append(Condition(kind=kind, covers=covers, first_day=today))
            also = fired.get("activity_fall") if RULES[kind].about_night else None
            events.append(Finding(kind, "rhythm", now, f"{message} {also}" if also else message))
    return events


def _supersedes(kind: str, open_kind: str) -> bool:
    """Whether a shift of timing replaces an open finding about bad nights."""
    return kind in _TIMING_KINDS and open_kind not in _TIMING_KINDS


def _is_part_of(condition: Condition, kind: str, today: int) -> bool:
    """Whether a rule that newly fires belongs to an open condition."""
    if condition.first_day == today:
        return True
    if condition.calm_days:
        return False
    if condition.kind == "day_night_reversed" or kind == "daytime_sleep":
        return True  # whoever was up at night, or is listless, sleeps by day
    # A fall in activity may be illness, so a run of bad nights must not hide it.
    return RULES[kind].about_night == RULES[condition.kind].about_night


def _age(state: BaselineState, fired: set[str], seen: Observation, now: int) -> list[Event]:
    events: list[Event] = []
    for condition in list(state.conditions):
        about_night = RULES[condition.kind].about_night
        if fired.intersection(condition.covers):
            condition.disrupted_days += 1
            condition.calm_days = 0
        elif seen.night_whole if about_night else seen.daytime_counts is not None:
            condition.calm_days += 1  # a day without enough data does not count
        is_habit = condition.disrupted_days >= ADOPT_AFTER_DAYS and _adopt(state, condition)
        if is_habit or condition.calm_days >= min(_CALM_DAYS_TO_CLEAR, condition.disrupted_days):
            state.conditions.remove(condition)
            events.append(Cleared(condition.kind, now))
    return events


def _adopt(state: BaselineState, condition: Condition) -> bool:
    """Make the days of a lasting condition the baseline, if enough of them can be one."""
    days = [day._replace(disrupted=False) for day in state.days if day.day >= condition.first_day]
    if len(days) < ADOPT_AFTER_DAYS // 2:
        return False
    state.days = days
    return True
