"""Device findings that show in the data: off the wrist, or a long gap."""

from datetime import tzinfo

import numpy as np

from stream_scoring.daily.clock import DAY, MINUTE, say_duration, say_moment, whole_minute
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import Cleared, Event, Finding
from stream_scoring.daily.spans import Read, Span, part, runs, worn
from stream_scoring.daily.state import WearState
from stream_scoring.epochs import State

_RECHECK = 30 * MINUTE
_WORN_AGAIN_MINUTES = 10  # moving a watch from one table to another does not end the spell
_UNWORN = {"off_wrist": State.OFF_WRIST, "no_data": State.MISSING}


def wear_due(state: WearState, policy: Policy) -> int:
    """The first final time at which a spell could be long enough, or is worth checking on."""
    if state.open_kind:
        return state.seen_through + _RECHECK
    left = min(limit - state.unworn_minutes.get(kind, 0) for kind, limit in _limits(policy).items())
    return state.seen_through + max(_RECHECK, left * MINUTE)


def check_wear(
    state: WearState, policy: Policy, zone: tzinfo, read: Read, watermark: int
) -> list[Event]:
    """Follow the final minutes up to `watermark`. Results do not depend on the batching."""
    events: list[Event] = []
    end = whole_minute(watermark)
    while state.seen_through < end:
        stop = min(end, state.seen_through + 7 * DAY)
        minutes = read(state.seen_through - (_WORN_AGAIN_MINUTES - 1) * MINUTE, stop)
        at = state.seen_through
        for wearing in runs(worn(minutes), minutes.start):
            if wearing.minutes < _WORN_AGAIN_MINUTES:
                continue
            confirmed = wearing.start + _WORN_AGAIN_MINUTES * MINUTE
            events += _count_unworn(state, policy, zone, minutes, Span(at, wearing.start))
            if state.open_kind:
                events.append(Cleared(state.open_kind, confirmed))
            state.open_kind, state.unworn_minutes = None, {}
            at = wearing.end
        events += _count_unworn(state, policy, zone, minutes, Span(at, stop))
        state.seen_through = stop
    return events


def _limits(policy: Policy) -> dict[str, int]:
    gaps = {"no_data": policy.gap_minutes} if policy.report_gaps else {}
    return {"off_wrist": policy.off_wrist_minutes} | gaps


def _count_unworn(
    state: WearState, policy: Policy, zone: tzinfo, minutes: Minutes, span: Span
) -> list[Event]:
    """Add minutes to the present spell. It raises one finding, for the first limit it reaches."""
    if state.open_kind or span.minutes <= 0:
        return []
    minutes = part(minutes, span)
    reached: list[Finding] = []
    for kind, limit in _limits(policy).items():
        total = state.unworn_minutes.get(kind, 0) + np.cumsum(minutes.sleep == _UNWORN[kind])
        state.unworn_minutes[kind] = int(total[-1])
        if total[-1] >= limit:
            at = minutes.start + (int(np.argmax(total >= limit)) + 1) * MINUTE
            last = part(minutes, Span(at - MINUTE, at))
            is_inferred = not np.isnan(last.reading).all()
            message = _message(kind, say_moment(at, zone), say_duration(limit), is_inferred)
            reached.append(Finding(kind, "device", at, message))
    if not reached:
        return []
    finding = min(reached, key=lambda finding: finding.raised_at)
    state.open_kind = finding.kind
    return [finding]


def _message(kind: str, moment: str, length: str, is_inferred: bool) -> str:
    if kind == "no_data":
        return f"By {moment}, there had been no data from the wearable for {length}."
    if not is_inferred:
        return f"By {moment}, the wearable had been off the wrist for {length}."
    return (
        f"By {moment}, the wearable had lain still for {length}. It may be off the wrist, "
        "or the resident may not be moving: check on both."
    )
