"""The epochs that wait for their finals, as runs of consecutive ones.

With one message in a hundred lost, nearly everyone has hours of epochs behind a hole. A caller that
has stored them can `evict` them. Only the runs then stay, and the epochs are read back when needed.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from stream_scoring.epochs import Epoch

Read = Callable[[int, int], Sequence[Epoch]]  # the stored epochs from a start to an end
Slot = tuple[int, int]  # an epoch's start and length

UNCHANGED = 2**40
_time_of = itemgetter(0)


class Run(NamedTuple):
    start: int
    end: int
    seconds: int
    arrived: float  # when its first epoch to arrive did

    @property
    def size(self) -> int:
        return (self.end - self.start) // self.seconds

    @property
    def first_slot(self) -> Slot:
        return self.start, self.seconds

    def first_from(self, time: int) -> int:
        """The first time on its grid, from `time` or its own start on."""
        return max(self.start, time + (self.start - time) % self.seconds)


@dataclass(slots=True)
class Pending:
    runs: list[Run] = field(default_factory=list)  # each epoch starts before those of later runs
    size: int = 0
    in_memory: dict[int, Epoch] = field(default_factory=dict)
    # Those without a count, whose stored copy late data may have overwritten.
    pinned: dict[int, Epoch] = field(default_factory=dict)
    read: Read | None = None
    changed_from: int = UNCHANGED  # no earlier run was added or changed since the checkpoint

    def __len__(self) -> int:
        return self.size

    def set_runs(self, runs: list[Run]) -> None:
        self.runs, self.size = runs, sum(run.size for run in runs)

    def runs_from(self, time: int) -> list[Run]:
        return self.runs[bisect_left(self.runs, (time,)) :]

    def earliest_arrival(self) -> float | None:
        return min((run.arrived for run in self.runs), default=None)

    def neighbours(self, time: int) -> tuple[Slot | None, Slot | None]:
        """The last epoch that starts before `time`, and the first that does not."""
        place = bisect_left(self.runs, (time,))
        after = self.runs[place].first_slot if place < len(self.runs) else None
        if not place:
            return None, after
        run = self.runs[place - 1]
        following = min(run.first_from(time), run.end)
        after = (following, run.seconds) if following < run.end else after
        return (following - run.seconds, run.seconds), after

    def time_of(self, number: int) -> int:
        """The start of the epoch that has `number` others before it."""
        for run in self.runs:
            if number < run.size:
                break
            number -= run.size
        return run.start + number * run.seconds

    def add(self, epochs: Sequence[Epoch], now: float) -> None:
        """Consecutive epochs, between whose starts no other one starts."""
        start, seconds = epochs[0][:2]
        end, runs = start + len(epochs) * seconds, self.runs
        self.in_memory.update(zip(map(_time_of, epochs), epochs, strict=True))
        self.size += len(epochs)
        low = high = self._split_at(start)
        if low and runs[low - 1][1:3] == (start, seconds):
            low -= 1
            start, now = runs[low].start, min(now, runs[low].arrived)
        if high < len(runs) and runs[high].first_slot == (end, seconds):
            end, now = runs[high].end, min(now, runs[high].arrived)
            high += 1
        runs[low:high] = [Run(start, end, seconds, now)]
        self.changed_from = min(self.changed_from, start)

    def parts(self, start: int, end: int) -> Iterator[Run]:
        """The parts of the runs whose epochs start from `start` to before `end`."""
        for place in range(max(0, bisect_left(self.runs, (start,)) - 1), len(self.runs)):
            run = self.runs[place]
            if run.start >= end:
                return
            first, stop = run.first_from(start), min(run.end, run.first_from(end))
            if first < stop:
                yield Run(first, stop, run.seconds, run.arrived)

    def on_grid(self, parts: Sequence[Run], times: range) -> list[Epoch]:
        """An epoch for each of `times`: from `parts`, which lie on that grid, or a missing one."""
        known = self.in_memory
        wanted = [time for start, end, seconds, _ in parts for time in range(start, end, seconds)]
        if self.read and not all(map(known.__contains__, wanted)):
            stored = self.read(wanted[0], wanted[-1] + 1)
            known = dict(zip(map(_time_of, stored), stored, strict=True)) | self.pinned | known
        found = dict(zip(wanted, map(known.get, wanted), strict=True))
        return [found.get(time) or Epoch(time, times.step, None) for time in times]

    def pin_empty(self, start: int, end: int) -> None:
        """Call before late data is stored in that span."""
        for part in self.parts(start, end):
            epochs = self.on_grid([part], range(*part[:3]))
            self.pinned |= {epoch.time: epoch for epoch in epochs if epoch.count is None}

    def evict(self) -> None:
        self.in_memory, self.read = {}, None

    def drop_before(self, time: int) -> None:
        changed_from = self.changed_from
        self._drop(slice(self._split_at(time)))
        self.changed_from = changed_from  # whoever restores the runs knows where they begin

    def drop_from(self, time: int) -> None:
        self._drop(slice(self._split_at(time), None))
        self.changed_from = 0

    def _drop(self, which: slice) -> None:
        for start, end, seconds, _ in self.runs[which]:
            self.size -= (end - start) // seconds
            for kept in filter(None, (self.in_memory, self.pinned)):
                for time in range(start, end, seconds):
                    kept.pop(time, None)
        del self.runs[which]

    def _split_at(self, time: int) -> int:
        """Returns the place of the first run whose epochs all start from `time` on."""
        place = bisect_left(self.runs, (time,))
        if place and (middle := (run := self.runs[place - 1]).first_from(time)) < run.end:
            self.runs[place - 1 : place] = run._replace(end=middle), run._replace(start=middle)
            self.changed_from = min(self.changed_from, run.start)
        return place
