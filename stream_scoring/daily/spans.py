"""Stretches of whole minutes, and the parts of `Minutes` that they cover."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import MINUTE
from stream_scoring.daily.minutes import Minutes
from stream_scoring.epochs import State
from stream_scoring.operators import Bools

Read = Callable[[int, int], Minutes]


class Span(NamedTuple):
    """From `start` up to `end`, in Unix seconds."""

    start: int
    end: int

    @property
    def minutes(self) -> int:
        return (self.end - self.start) // MINUTE

    @property
    def middle(self) -> int:
        return self.start + self.minutes // 2 * MINUTE

    def overlap_minutes(self, other: "Span") -> int:
        return max(0, min(self.end, other.end) - max(self.start, other.start)) // MINUTE


def runs(mask: Bools, start: int) -> list[Span]:
    """The unbroken stretches of true minutes, where the first minute is at `start`."""
    edges = start + MINUTE * np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [Span(begin, end) for begin, end in edges.reshape(-1, 2).tolist()]


def part(minutes: Minutes, span: Span) -> Minutes:
    """As much of `span` as `minutes` holds."""
    begin, end = (min(max(minutes.start, at), minutes.end) for at in span)
    return minutes.between(begin - (begin - minutes.start) % MINUTE, end)


def worn(minutes: Minutes) -> Bools:
    return minutes.sleep <= State.SLEEP


def asleep(minutes: Minutes) -> Bools:
    return np.equal(minutes.sleep, State.SLEEP)


def resting(minutes: Minutes) -> Bools:
    return np.equal(minutes.rest, State.SLEEP) & worn(minutes)


def up(minutes: Minutes) -> Bools:
    return np.equal(minutes.rest, State.WAKE) & worn(minutes)


def coverage(minutes: Minutes, span: Span) -> float:
    """The share of `span` in which the device was worn and heard."""
    return int(worn(part(minutes, span)).sum()) / max(1, span.minutes)
