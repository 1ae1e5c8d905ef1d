"""The state that a row shows: the provisional ones, without their flicker.

It leans towards sleep, since care is given to whoever reads as awake. Getting up is never held
back. `python -m benchmarks.night_round` measures both.
"""

from typing import NamedTuple

import numpy as np

from stream_scoring.daily.minutes import Minutes
from stream_scoring.epochs import State

_WINDOW_MINUTES = 60
_AWAKE_MINUTES, _ASLEEP_MINUTES = 5, 3
# Waking shows sooner with this many minutes of movement that is brisk for this person's day.
_BRISK_MINUTES, _BRISK_PERCENTILE = 3, 30
_REST_MINUTES = 10
_LONGEST_GAP_MINUTES = 10


class States(NamedTuple):
    sleep: int
    rest: int

    @property
    def is_up(self) -> bool:
        return self.sleep == State.WAKE and self.rest != State.SLEEP


def steady_state(day: Minutes) -> States | None:
    """At the end of `day`. None if the device is not worn then."""
    moving = day.reading[day.reading > 0]
    brisk = np.percentile(moving, _BRISK_PERCENTILE) if len(moving) else np.inf
    tracks = (day.provisional_sleep, day.provisional_rest, day.reading)
    shown, last, gap, same_sleep, same_rest = None, None, 0, 0, 0
    counts: list[float] = []
    for sleep, rest, count in zip(*(t[-_WINDOW_MINUTES:].tolist() for t in tracks), strict=True):
        gap = gap + 1 if sleep == State.MISSING else 0
        if sleep == State.OFF_WRIST or gap > _LONGEST_GAP_MINUTES:
            shown = last = None
        if sleep > State.SLEEP:
            continue
        same_sleep = same_sleep + 1 if last and sleep == last.sleep else 1
        same_rest = same_rest + 1 if last and rest == last.rest else 1
        last, counts = States(sleep, rest), [*counts[1 - _BRISK_MINUTES :], count]
        if shown is None or last.is_up:
            shown = last
        elif sleep == shown.sleep:
            if same_rest >= _REST_MINUTES or (shown.is_up and not any(counts)):
                shown = last
        elif _has_lasted(sleep, same_sleep, is_brisk=sorted(counts)[len(counts) // 2] >= brisk):
            shown = last
    return shown


def _has_lasted(sleep: int, minutes: int, *, is_brisk: bool) -> bool:
    if sleep == State.SLEEP:
        return minutes >= _ASLEEP_MINUTES
    return minutes >= (_BRISK_MINUTES if is_brisk else _AWAKE_MINUTES)
