"""The opt-in alerts that cannot wait for finals: active at night, and not up at the usual time."""

from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple

from stream_scoring.daily.clock import (
    HOUR,
    MINUTE,
    clock_minutes,
    say_clock,
    say_duration,
    whole_minute,
)
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.night_search import night_date
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import Cleared, Event, Finding
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.spans import Read, Span, asleep, resting, runs, up, worn
from stream_scoring.daily.state import LiveState

_RECHECK = 30 * MINUTE
_SOONEST = 5 * MINUTE
_SETTLED_MINUTES = 15  # this long in the other state ends either condition
_PAUSE_MINUTES = 5  # sitting still for this long does not end being up
_NIGHT_MARGIN = HOUR  # an ordinary late evening or early morning is not "at night"
_NOT_UP_WINDOW = 3 * HOUR
_LONGEST_CATCH_UP = 24 * HOUR


class _Verdict(NamedTuple):
    """The condition's message if it holds, and when to check next."""

    message: str | None
    next_at: int


_Check = Callable[[Policy, Baseline, Read, int, bool], _Verdict]


def live_due(state: LiveState, policy: Policy, baseline: Baseline | None) -> int | None:
    """When `check_live` next has work. A rule that was just switched on or off has it at once."""
    wanted = _wanted(policy, baseline)
    if any(kind not in wanted for kind in state.open_kinds):
        return 0
    return min((state.check_at.get(kind, 0) for kind in wanted), default=None)


def check_live(
    state: LiveState, policy: Policy, baseline: Baseline | None, read: Read, newest: int
) -> list[Event]:
    """Run the checks that have come due by `newest`, each at its own time."""
    now, wanted = whole_minute(newest), _wanted(policy, baseline)
    events: list[Event] = [Cleared(kind, now) for kind in state.open_kinds if kind not in wanted]
    state.open_kinds = [kind for kind in state.open_kinds if kind in wanted]
    state.check_at = {kind: state.check_at.get(kind, now) for kind in wanted}
    for kind, check in wanted.items():
        while baseline and (at := max(state.check_at[kind], now - _LONGEST_CATCH_UP)) <= now:
            was_open = kind in state.open_kinds
            message, state.check_at[kind] = check(policy, baseline, read, at, was_open)
            if message and not was_open:
                state.open_kinds.append(kind)
                events.append(Finding(kind, "live", at, message))
            elif was_open and not message:
                state.open_kinds.remove(kind)
                events.append(Cleared(kind, at))
    return events


def _wanted(policy: Policy, baseline: Baseline | None) -> dict[str, _Check]:
    checks: dict[str, _Check] = {"active_at_night": _active_at_night, "not_up": _not_up}
    return {kind: check for kind, check in checks.items() if baseline and getattr(policy, kind)}


def _usual_night_ending_after(baseline: Baseline, at: int) -> Span:
    evening = night_date(at, baseline.zone)
    nights = (baseline.usual_night(evening + timedelta(days)) for days in range(-1, 3))
    return next(night for night in nights if night.end > at)


def _active_at_night(
    policy: Policy, baseline: Baseline, read: Read, now: int, is_open: bool
) -> _Verdict:
    limit = policy.active_at_night_minutes
    night = _usual_night_ending_after(baseline, now + _NIGHT_MARGIN - MINUTE)
    watch_from = night.start + _NIGHT_MARGIN
    if now < watch_from + limit * MINUTE:
        return _Verdict(None, watch_from + limit * MINUTE)
    minutes = read(max(watch_from, now - (limit + 2 * _SETTLED_MINUTES) * MINUTE), now)
    # Stillness on the sleep track ends a spell sooner than the slower rest track would.
    active = up(minutes) & ~asleep(minutes)
    pause = _SETTLED_MINUTES if is_open else _PAUSE_MINUTES + 1
    calm = [run for run in runs(~active, minutes.start) if run.minutes >= pause]
    spell = Span(calm[-1].end if calm else minutes.start, now)
    if spell.minutes >= (1 if is_open else limit):
        usually = f"{say_clock(baseline.bed.centre)} to {say_clock(baseline.get_up.centre)}"
        message = f"Up and active for {say_duration(spell.minutes)}; usually in bed from {usually}."
        return _Verdict(message, now + _RECHECK)
    return _Verdict(None, max(spell.start + limit * MINUTE, now + _SOONEST))


def _not_up(policy: Policy, baseline: Baseline, read: Read, now: int, is_open: bool) -> _Verdict:
    late = policy.not_up_minutes * MINUTE
    usual_get_up = _usual_night_ending_after(baseline, now - late - _NOT_UP_WINDOW).end
    if is_open:
        # Only being seen up ends it: a wearable that falls silent proves nothing.
        if _was_up(read(now - 2 * _RECHECK, now)):
            return _Verdict(None, _usual_night_ending_after(baseline, now).end + late)
        return _Verdict("Still not up.", now + _RECHECK)
    if now < usual_get_up + late:
        return _Verdict(None, usual_get_up + late)
    minutes = read(usual_get_up - _NIGHT_MARGIN, now)
    if _was_up(minutes):
        return _Verdict(None, _usual_night_ending_after(baseline, now).end + late)
    if worn(minutes).mean() < 0.8 or not resting(minutes)[-1]:
        return _Verdict(None, now + _RECHECK)
    return _Verdict(
        f"Still resting at {say_clock(clock_minutes(now, baseline.zone))}; "
        f"usually up by {say_clock(baseline.get_up.centre)}.",
        now + _RECHECK,
    )


def _was_up(minutes: Minutes) -> bool:
    return any(run.minutes >= _SETTLED_MINUTES for run in runs(up(minutes), minutes.start))
