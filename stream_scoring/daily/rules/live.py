"""The opt-in alerts that cannot wait for finals: active at night, and not up at the usual time."""

import math
from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import (
    HOUR,
    MINUTE,
    say_clock,
    say_duration,
    say_moment,
    whole_minute,
)
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.movement import Movement, above_floor
from stream_scoring.daily.night_search import night_date
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import Cleared, Event, Finding
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.spans import Read, Span, asleep, count_true, runs, up, worn
from stream_scoring.daily.state import LiveState, single
from stream_scoring.operators import Bools

_RECHECK = 30 * MINUTE
_SOONEST = 3 * MINUTE
_SETTLED_MINUTES = 15  # this long in the other state ends either condition
_PAUSE_MINUTES = 10  # sitting still for this long does not end being active
_ACTIVE_SHARE = 0.05  # of the usual daytime count
_ACTIVE_MINUTES_SHARE = 0.55
_MOVES_WHEN_UP = 3
_FLOOR_WINDOW = 2 * HOUR  # in which a noise floor will have shown
_NIGHT_MARGIN = HOUR  # an ordinary late evening or early morning is not "at night"
_NOT_UP_WINDOW = 3 * HOUR


class _Verdict(NamedTuple):
    """The condition's message if it holds (empty if already open), and when to check next."""

    message: str | None
    next_at: int
    quiet_until: int = 0  # no check before this time can find it


_Check = Callable[[Policy, Baseline, Read, int, bool], _Verdict]


def live_due(state: LiveState, policy: Policy, baseline: Baseline | None) -> int | None:
    """When `check_live` next has work. A rule that was just switched on or off has it at once."""
    wanted = _wanted(policy, baseline)
    if any(kind not in wanted for kind in state.open_kinds):
        return 0
    due = {kind: state.check_at.get(kind, 0) for kind in wanted}
    # Checks that cannot raise anything wait, and are then made together, each at its own time.
    if baseline and due.get("active_at_night") and state.quiet_terms == _terms(policy, baseline):
        due["active_at_night"] = max(due["active_at_night"], state.quiet_until)
    return min(due.values(), default=None)


def check_live(
    state: LiveState, policy: Policy, baseline: Baseline | None, read: Read, newest: int
) -> list[Event]:
    """Run the checks that have come due by `newest`, each at its own time."""
    now, wanted = whole_minute(newest), _wanted(policy, baseline)
    events: list[Event] = [Cleared(kind, now) for kind in state.open_kinds if kind not in wanted]
    state.open_kinds = [kind for kind in state.open_kinds if kind in wanted]
    state.check_at = {kind: state.check_at.get(kind, now) for kind in wanted}
    for kind, check in wanted.items():
        while baseline and (at := state.check_at[kind]) <= now:
            was_open = kind in state.open_kinds
            message, state.check_at[kind], quiet_until = check(policy, baseline, read, at, was_open)
            if kind == "active_at_night":
                state.quiet_until, state.quiet_terms = quiet_until, _terms(policy, baseline)
            if message is not None and not was_open:
                state.open_kinds.append(kind)
                events.append(Finding(kind, "live", at, message))
            elif was_open and message is None:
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


def _active_above(baseline: Baseline) -> float | None:
    level = baseline.typical("daytime_counts") if baseline.comparable else None
    return None if level is None else _ACTIVE_SHARE * level.centre


def _terms(policy: Policy, baseline: Baseline) -> list[float | None]:
    counts = _active_above(baseline)
    return [policy.active_at_night_minutes, counts and single(counts)]


def _activity(baseline: Baseline, minutes: Minutes) -> Bools:
    """Minutes with more than a sleeper's movement. The rest track would be slower to tell."""
    counts = _active_above(baseline)
    if counts is None:
        return up(minutes) & ~asleep(minutes)
    return above_floor(minutes.reading) > counts


def _soonest_active(baseline: Baseline, minutes: Minutes, limit: int) -> int:
    """When enough of `limit` minutes could be active, if all that are missing or to come were."""
    counts = _active_above(baseline)
    if counts is None:
        return 0
    # Whatever noise floor a later check finds, it can only lower a reading.
    quiet = np.cumsum(minutes.reading[: -limit - 1 : -1] <= counts)
    too_quiet = (limit - quiet) / limit < _ACTIVE_MINUTES_SHARE
    return minutes.end + count_true(too_quiet) * MINUTE


def _active_at_night(
    policy: Policy, baseline: Baseline, read: Read, now: int, is_open: bool
) -> _Verdict:
    limit = policy.active_at_night_minutes
    night = _usual_night_ending_after(baseline, now + _NIGHT_MARGIN - MINUTE)
    if now < night.start + limit * MINUTE:
        return _Verdict(None, night.start + limit * MINUTE)
    minutes = read(now - limit * MINUTE - _FLOOR_WINDOW, now).as_provisional()
    active = _activity(baseline, minutes)
    if is_open:
        # Only being seen at rest ends it: a wearable that falls silent proves nothing.
        calm = (worn(minutes) & ~active)[-_SETTLED_MINUTES:].sum() >= _SETTLED_MINUTES - 3
        return _Verdict(None if calm else "", now + _SOONEST)
    # The spell must have begun `limit` minutes ago, and have filled most of them.
    begins = minutes.start + MINUTE * np.flatnonzero(active)
    begins = begins[begins >= now - (limit + _PAUSE_MINUTES) * MINUTE]
    start = int(begins[0]) if len(begins) else now
    is_late_evening = now < night.start + _NIGHT_MARGIN + limit * MINUTE and not any(
        run.minutes >= 2 * _SETTLED_MINUTES for run in runs(~active, 0)
    )
    quiet_until = _soonest_active(baseline, minutes, limit)
    if now < start + limit * MINUTE:
        return _Verdict(None, start + limit * MINUTE, quiet_until)
    if is_late_evening or active[-limit:].mean() < _ACTIVE_MINUTES_SHARE:
        return _Verdict(None, now + _SOONEST, quiet_until)
    message = (
        f"Active for {say_duration(Span(start, now).minutes)}, "
        f"from {say_moment(start, baseline.zone)}; "
        f"usually resting from {baseline.say_usual_hours()}."
    )
    return _Verdict(message, now + _SOONEST)


def _not_up(policy: Policy, baseline: Baseline, read: Read, now: int, is_open: bool) -> _Verdict:
    late = policy.not_up_minutes * MINUTE
    usual_get_up = _usual_night_ending_after(baseline, now - late - _NOT_UP_WINDOW).end
    tomorrow = _Verdict(None, _usual_night_ending_after(baseline, now).end + late)
    if is_open:
        # Only being seen up ends it: a wearable that falls silent proves nothing.
        return tomorrow if _was_up(read(now - 2 * _RECHECK, now)) else _Verdict("", now + _RECHECK)
    if not baseline.has_main_night:
        return tomorrow
    if now < usual_get_up + late:
        return _Verdict(None, usual_get_up + late)
    minutes = read(usual_get_up - _NIGHT_MARGIN, now)
    if _was_up(minutes):
        return tomorrow
    is_heard = np.isfinite(minutes.reading).mean() >= 0.8
    if not is_heard or _up_and_moving(minutes)[-1]:
        return _Verdict(None, now + _RECHECK)
    return _Verdict(
        f"Not up by {say_moment(now, baseline.zone)}; "
        f"usually up by {say_clock(baseline.get_up.centre)}.",
        now + _RECHECK,
    )


def _up_and_moving(minutes: Minutes) -> Bools:
    """Whatever the scorer says, someone is up only if they have moved in the last minutes."""
    moved = Movement(minutes.reading, peak=math.inf).moving()
    moves = np.convolve(moved, np.ones(_SETTLED_MINUTES))[: len(minutes)]
    return up(minutes.as_provisional()) & (moves >= _MOVES_WHEN_UP)


def _was_up(minutes: Minutes) -> bool:
    """A lost minute does not break the run."""
    heard = np.isfinite(minutes.reading)
    return any(run.minutes >= _SETTLED_MINUTES for run in runs(_up_and_moving(minutes)[heard], 0))
