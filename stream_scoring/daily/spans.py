"""Stretches of whole minutes, and the parts of `Minutes` that they cover."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import MINUTE
from stream_scoring.daily.minutes import Minutes
from stream_scoring.epochs import State
from stream_scoring.operators import Bools, Ints

Read = Callable[[int, int], Minutes]

# numpy compares with a plain number several times faster than with a member of an enum.
_SLEEP, _WAKE = State.SLEEP.value, State.WAKE.value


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
    edges = (start + MINUTE * run_edges(mask)).tolist()
    return list(map(Span, edges[::2], edges[1::2]))


def run_edges(mask: Bools) -> Ints:
    """The place at which each run of true values begins, and then that at which it has ended."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges: Ints = (padded[1:] != padded[:-1]).nonzero()[0]
    return edges


def part(minutes: Minutes, span: Span) -> Minutes:
    """As much of `span` as `minutes` holds."""
    place = places(minutes, span)
    return minutes.between(
        minutes.start + MINUTE * place.start, minutes.start + MINUTE * place.stop
    )


def places(minutes: Minutes, span: Span) -> slice:
    """Where `part` lies in the arrays of `minutes`."""
    size = len(minutes.count)
    begin = min(max(0, (span.start - minutes.start) // MINUTE), size)
    return slice(begin, min(max(begin, (span.end - minutes.start) // MINUTE), size))


def worn(minutes: Minutes) -> Bools:
    return minutes.sleep <= _SLEEP


def asleep(minutes: Minutes) -> Bools:
    return np.equal(minutes.sleep, _SLEEP)


def resting(minutes: Minutes) -> Bools:
    return np.equal(minutes.rest, _SLEEP) & worn(minutes)


def up(minutes: Minutes) -> Bools:
    return np.equal(minutes.rest, _WAKE) & worn(minutes)


def count_true(mask: Bools) -> int:
    return int(np.count_nonzero(mask))


def coverage(minutes: Minutes, span: Span) -> float:
    """The share of `span` in which the device was worn and heard."""
    return count_true(worn(minutes)[places(minutes, span)]) / max(1, span.minutes)
