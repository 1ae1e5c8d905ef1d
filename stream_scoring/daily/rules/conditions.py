"""From the rules that fire each day to findings: one for a disruption, however long it lasts."""

from stream_scoring.daily.records import (
    AlertUpdate,
    Cleared,
    Confirmed,
    Event,
    Finding,
    Worsened,
)
from stream_scoring.daily.rules.baseline import ADOPT_AFTER_DAYS, KEPT_DAYS, Baseline
from stream_scoring.daily.rules.carry_over import carry_over
from stream_scoring.daily.rules.observation import Observation
from stream_scoring.daily.rules.rhythm import RULES, TIMING_KINDS, Verdict, judge
from stream_scoring.daily.rules.trends import check_decline
from stream_scoring.daily.state import BaselineState, Condition, single

_CALM_DAYS_TO_CLEAR = 2  # one is enough after a single bad day
_HOURLY_DAYS = 14
# Clearly worse: this much more is lost, and it is this share of what was left.
_WORSE_BY, _WORSE_SHARE = 0.15, 0.35
_RECENT_DAYS = 3

Fired = dict[str, Verdict]


def update_conditions(
    state: BaselineState, seen: Observation, baseline: Baseline | None, now: int
) -> list[Event]:
    """Judge one day's final states against the baseline before it, and then remember the day."""
    today = seen.evening.toordinal()
    fired = _comparable(state, judge(seen, baseline))
    # While a gap holds the finals back, a later night may have raised its provisional alert.
    later = [c for c in state.conditions if c.first_day > today]
    state.conditions = [c for c in state.conditions if c.first_day <= today]
    untold = {k: v for k, v in fired.items() if not any(k in c.covers for c in later)}
    events = _confirm_or_withdraw(state, fired, seen, now)
    events += _open(state, untold, today, now, provisional=False) + _worsen(state, fired, now)
    if summary := seen.summary():
        days = [*state.days, summary._replace(disrupted=bool(fired))][-KEPT_DAYS:]
        older = [day._replace(hourly_activity=b"") for day in days[:-_HOURLY_DAYS]]
        state.days = older + days[-_HOURLY_DAYS:]
    events += _age(state, fired, seen, now)
    if sum(day.disrupted for day in state.days) > ADOPT_AFTER_DAYS:  # most days, so now normal
        state.days = [day._replace(disrupted=False) for day in state.days]
    if not state.device_changed:
        events += check_decline(state, seen.evening, seen.daytime_counts, now)
    carry_over(state, seen.evening)
    state.conditions += later
    return events


def raise_early(state: BaselineState, fired: Fired, today: int, now: int) -> list[Event]:
    """Tell what the provisional states show. The day's finals confirm or withdraw it."""
    fired = _comparable(state, fired)
    return _open(state, fired, today, now, provisional=True) + _worsen(state, fired, now)


def _comparable(state: BaselineState, fired: Fired) -> Fired:
    return {k: v for k, v in fired.items() if not (state.device_changed and k == "activity_fall")}


def _was_seen(condition: Condition, seen: Observation) -> bool:
    if RULES[condition.kind].about_night:
        return seen.night_whole
    return seen.daytime_counts is not None


def _confirm_or_withdraw(
    state: BaselineState, fired: Fired, seen: Observation, now: int
) -> list[Event]:
    """Another rule about the same night confirms an alert too, so that staff are told once."""
    events: list[Event] = []
    for condition in [c for c in state.conditions if c.provisional]:
        condition.provisional = False
        about_night = RULES[condition.kind].about_night
        kind = next((kind for kind in fired if RULES[kind].about_night == about_night), None)
        if kind and (kind == condition.kind or kind != "day_night_reversed"):
            condition.covers = list(dict.fromkeys([*condition.covers, kind]))
            message = None if _is_worse(condition, fired[kind]) else _message(kind, fired)
            events.append(Confirmed(condition.kind, now, message))
        elif kind or _was_seen(condition, seen):
            state.conditions.remove(condition)
            events.append(Cleared(condition.kind, now, withdrawn=kind is None))
    return events


def _open(
    state: BaselineState, fired: Fired, today: int, now: int, *, provisional: bool
) -> list[Event]:
    events: list[Event] = []
    for kind, verdict in fired.items():
        if any(kind in condition.covers for condition in state.conditions):
            continue
        same = next((c for c in state.conditions if _is_part_of(c, kind, today)), None)
        if same and (same.first_day == today or not _supersedes(kind, same.kind)):
            same.covers.append(kind)
            continue
        if same and provisional:
            continue  # a confirmed alert gives way only to another
        if same:
            state.conditions.remove(same)
            events.append(Cleared(same.kind, now))
        condition = Condition(
            kind=kind,
            covers=[kind, *same.covers] if same else [kind],
            first_day=today,
            provisional=provisional,
            urgent=verdict.severity == "urgent",
            told_loss=single(verdict.loss),
        )
        state.conditions.append(condition)
        message = _message(kind, fired)
        events.append(Finding(kind, "rhythm", now, message, verdict.severity, provisional))
    return events


def _message(kind: str, fired: Fired) -> str:
    also = fired.get("activity_fall") if RULES[kind].about_night else None
    return f"{fired[kind].message} {also.message}" if also else fired[kind].message


def _own_kind(condition: Condition, fired: Fired) -> str | None:
    """The rule that best describes the condition today."""
    about_night = RULES[condition.kind].about_night
    own = [k for k in fired if k in condition.covers and RULES[k].about_night == about_night]
    return own[0] if own else None


def _is_worse(condition: Condition, verdict: Verdict) -> bool:
    if verdict.severity == "urgent" and not condition.urgent:
        return True
    told = condition.told_loss
    return verdict.loss - told >= max(_WORSE_BY, _WORSE_SHARE * (1 - told))


def _worsen(state: BaselineState, fired: Fired, now: int) -> list[Event]:
    events: list[Event] = []
    for condition in state.conditions:
        if (kind := _own_kind(condition, fired)) and _is_worse(condition, verdict := fired[kind]):
            condition.told_loss = single(verdict.loss)
            condition.urgent = verdict.severity == "urgent"
            update = AlertUpdate(now, _message(kind, fired), verdict.severity)
            events.append(Worsened(condition.kind, update))
    return events


def _supersedes(kind: str, open_kind: str) -> bool:
    """Whether a shift of timing replaces an open finding about bad nights."""
    return kind in TIMING_KINDS and open_kind not in TIMING_KINDS


def _is_part_of(condition: Condition, kind: str, today: int) -> bool:
    """Whether a rule that newly fires belongs to an open condition."""
    if condition.first_day == today and RULES[condition.kind].about_night:
        return True
    if condition.calm_days:
        return False
    if kind == "daytime_sleep":
        return True  # whoever was up at night, or is listless, sleeps by day
    # A fall in activity may be illness, so a run of bad nights must not hide it.
    return RULES[kind].about_night == RULES[condition.kind].about_night or (
        condition.kind == "day_night_reversed"
    )


def _age(state: BaselineState, fired: Fired, seen: Observation, now: int) -> list[Event]:
    events: list[Event] = []
    for condition in list(state.conditions):
        kind = _own_kind(condition, fired)
        is_urgent = bool(kind and fired[kind].severity == "urgent")
        if fired.keys() & condition.covers:
            condition.disrupted_days += 1
            condition.calm_days = 0
        elif _was_seen(condition, seen) and state.changed_at is None:
            condition.calm_days += 1  # a day that some rule could not judge does not count
        else:
            continue
        _follow_recovery(condition, fired[kind].loss if kind else 0.0, is_urgent)
        is_habit = condition.disrupted_days >= ADOPT_AFTER_DAYS and not is_urgent
        is_over = condition.calm_days >= min(_CALM_DAYS_TO_CLEAR, condition.disrupted_days or 1)
        if (is_habit and _adopt(state, condition)) or is_over:
            state.conditions.remove(condition)
            events.append(Cleared(condition.kind, now))
    return events


def _follow_recovery(condition: Condition, loss: float, is_urgent: bool) -> None:
    """After some better days, a relapse is news again."""
    condition.recent_losses = [*condition.recent_losses, single(loss)][-_RECENT_DAYS:]
    if len(condition.recent_losses) == _RECENT_DAYS:
        condition.told_loss = min(condition.told_loss, max(condition.recent_losses))
        condition.urgent &= is_urgent or condition.told_loss >= 1


def _adopt(state: BaselineState, condition: Condition) -> bool:
    """Make the days of a lasting condition the baseline, if enough of them can be one."""
    days = [day._replace(disrupted=False) for day in state.days if day.day >= condition.first_day]
    if len(days) < ADOPT_AFTER_DAYS // 2:
        return False
    state.days = days
    return True
