"""Scored epochs on a grid of clock minutes: what nights, rhythms and pictures are made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_scoring.epochs import State
from stream_scoring.operators import Bools, Floats, Ints

States = NDArray[np.int8]

_NO_COUNT, _MISSING = np.float64(np.nan), np.int8(State.MISSING)
_SLEEP = State.SLEEP.value


@dataclass  # not frozen, which would double the cost of taking a part
class Minutes:
    """Consecutive minutes from `start` (Unix seconds, a whole minute).

    `sleep` and `rest` hold `State` numbers: the final state where there is one, else the
    provisional. `count` is per minute, and NaN unless the minute was worn. `reading` is the count
    whatever the scorer made of it: NaN only if it is missing, or the device itself said off-wrist.
    """

    start: int
    count: Floats
    sleep: States
    rest: States
    marker: Bools
    final: Bools
    reading: Floats
    has_wear_flag: Bools  # the device said whether it was worn
    provisional_sleep: States
    provisional_rest: States

    def __len__(self) -> int:
        return len(self.count)

    @property
    def end(self) -> int:
        return self.start + 60 * len(self)

    def between(self, start: int, end: int, as_from: int | None = None) -> "Minutes":
        """A part of these minutes, moved to another time if `as_from` is given."""
        part = slice((start - self.start) // 60, (max(start, end) - self.start) // 60)
        return Minutes(
            start if as_from is None else as_from,
            self.count[part],
            self.sleep[part],
            self.rest[part],
            self.marker[part],
            self.final[part],
            self.reading[part],
            self.has_wear_flag[part],
            self.provisional_sleep[part],
            self.provisional_rest[part],
        )

    def joined(self, following: "Minutes") -> "Minutes":
        pairs = zip(self._arrays(), following._arrays(), strict=True)
        return Minutes(self.start, *map(np.concatenate, pairs))

    def as_provisional(self) -> "Minutes":
        """These minutes as they were first scored, whichever finals have come since."""
        minutes = self.with_count(np.where(self.provisional_sleep <= _SLEEP, self.reading, np.nan))
        minutes.sleep, minutes.rest = self.provisional_sleep, self.provisional_rest
        return minutes

    def with_count(self, count: Floats) -> "Minutes":
        return Minutes(self.start, count, *self._arrays()[1:])

    def _arrays(self) -> list[NDArray[Any]]:
        return list(vars(self).values())[1:]


@dataclass(frozen=True)
class ScoredEpochs:
    """Epochs in order of time, with the best state known for each."""

    time: Ints
    seconds: Ints
    count: Floats
    sleep: States
    rest: States
    marker: Bools
    final: Bools
    off_wrist: Floats  # the device's own flag: 1, 0, or NaN if it has none
    provisional_sleep: States
    provisional_rest: States

    def minutes(self, start: int, end: int) -> Minutes:
        """The minutes from `start` to `end`, both whole minutes. Those without data are missing.

        An epoch belongs to the minute that holds its midpoint; one of 120 s fills two. A minute
        takes the commonest state of its epochs, with ties going to the lowest `State`.
        """
        size = max(0, (end - start) // 60)
        first, last = self.time.searchsorted([start - 30, start + 60 * size - 30])
        near = slice(*self.time.searchsorted([start - 180, end + 60]))
        if (self.seconds[near] == 60).all():
            places = (self.time[first:last] + 30 - start) // 60
            if (places[1:] > places[:-1]).all():
                return self._as_minutes(slice(first, last), places, start, size)
        return self._resampled(np.arange(near.start, near.stop), start, size)

    def _as_minutes(self, rows: slice, places: Ints, start: int, size: int) -> Minutes:
        """The usual case, and several times faster: each epoch is one of the minutes."""
        is_unbroken = len(places) and places[-1] - places[0] == len(places) - 1
        where = slice(places[0], places[-1] + 1) if is_unbroken else places

        def placed(values: NDArray[Any], blank: np.generic) -> NDArray[Any]:
            minutes = np.full(size, blank)
            minutes[where] = values
            return minutes

        count = self.count[rows] * 60 / 60  # rounded just as in `_resampled`
        off_wrist, sleep = self.off_wrist[rows], self.sleep[rows]
        return Minutes(
            start=start,
            count=placed(np.where(sleep <= _SLEEP, count, np.nan), _NO_COUNT),
            sleep=placed(sleep, _MISSING),
            rest=placed(self.rest[rows], _MISSING),
            marker=placed(self.marker[rows], np.False_),
            final=placed(self.final[rows], np.True_),
            reading=placed(np.where(off_wrist == 1, np.nan, count), _NO_COUNT),
            has_wear_flag=placed(~np.isnan(off_wrist), np.False_),
            provisional_sleep=placed(self.provisional_sleep[rows], _MISSING),
            provisional_rest=placed(self.provisional_rest[rows], _MISSING),
        )

    def _resampled(self, near: Ints, start: int, size: int) -> Minutes:
        halved = near[self.seconds[near] > 60]
        rows = np.concatenate([near, halved])
        seconds = np.minimum(self.seconds[rows], 60)
        minute = (self.time[rows] + seconds // 2 - start) // 60
        minute[len(near) :] += 1
        inside = (minute >= 0) & (minute < size)
        rows, minute, seconds = rows[inside], minute[inside], seconds[inside]

        def total(values: Floats | Bools | Ints) -> Floats:
            return np.bincount(minute, values, size).astype(np.float64)

        def commonest(states: States) -> States:
            votes = np.bincount(minute * len(State) + states[rows], minlength=size * len(State))
            table = votes.reshape(size, len(State))
            return np.where(table.any(axis=1), table.argmax(axis=1), State.MISSING).astype(np.int8)

        def mean_rate(used: Bools) -> Floats:
            with np.errstate(invalid="ignore"):
                return total(np.where(used, rate, 0.0)) / total(used)

        sleep, off_wrist = commonest(self.sleep), self.off_wrist[rows]
        rate = self.count[rows] * 60 / self.seconds[rows]
        worn_rate = mean_rate(self.sleep[rows] <= State.SLEEP)
        return Minutes(
            start=start,
            count=np.where(sleep <= State.SLEEP, worn_rate, np.nan),
            sleep=sleep,
            rest=commonest(self.rest),
            marker=total(self.marker[rows]) > 0,
            final=total(~self.final[rows]) == 0,
            reading=mean_rate(~np.isnan(rate) & (off_wrist != 1)),
            has_wear_flag=total(~np.isnan(off_wrist)) > 0,
            provisional_sleep=commonest(self.provisional_sleep),
            provisional_rest=commonest(self.provisional_rest),
        )
