"""Real recordings with a disruption spliced into their counts, scored afresh by the live engine."""

import csv
import gzip
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta, tzinfo
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingest.files.offsets import zone_of_offsets
from ingest.files.reader import read_recording
from stream_scoring.daily.clock import local_date, local_time
from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.checkpoint import checkpoint, restore
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch
from stream_scoring.operators import Floats

SPLICE_DAYS = (8, 11, 13)  # after the first date

# The row of the recording at a local hour of the spliced date; 26 is 02:00 the next morning.
RowAt = Callable[[float], int]


class Splice(NamedTuple):
    """`change` edits the counts of one of three variants, and returns the row to be noticed."""

    change: Callable[[Floats, RowAt, int], int]
    from_hour: int = 6
    to_hour: int = 48  # an alert must come before this


def shift(counts: Floats, row_at: RowAt, variant: int, hours: int) -> int:
    """From noon on, everything happens `hours` later."""
    rows = np.arange(row_at(12), len(counts))
    counts[rows] = np.append(counts, np.full(1440, np.nan))[rows - hours * 60]
    return row_at(12)


def activity_at_night(counts: Floats, row_at: RowAt, variant: int) -> int:
    """Of the day's five 2 h blocks from 09:00, the one of median activity is put into one night."""
    blocks = counts[row_at(9) : row_at(9) + 600].reshape(5, 120)
    target = row_at((26, 25, 27)[variant])
    counts[target : target + 120] = blocks[np.argsort(np.nansum(blocks, axis=1))[2]]
    return target


def any_hours_at_night(counts: Floats, row_at: RowAt, variant: int, minutes: int = 120) -> int:
    """The same with fixed hours of the day, even if they held a nap."""
    source, target = map(row_at, ((10, 26), (14, 25), (16, 27))[variant])
    counts[target : target + minutes] = counts[source : source + minutes]
    return target


def quiet_day(counts: Floats, row_at: RowAt, variant: int) -> int:
    """One day's counts are cut to 30%."""
    begin, end = ((8, 20), (7, 22), (9, 21))[variant]
    rows = slice(row_at(begin), row_at(end))
    counts[rows] = np.round(0.3 * counts[rows])
    return rows.start


def sleepless_night(counts: Floats, row_at: RowAt, variant: int) -> int:
    """The day's counts from 09:00, naps and all, are put between 21:00 and 08:00."""
    counts[row_at(21) : row_at(21) + 660] = counts[row_at(9) : row_at(9) + 660]
    return row_at(21)


def sleepless_after_two_broken(counts: Floats, row_at: RowAt, variant: int) -> int:
    for hours in (-48, -24):
        activity_at_night(counts, lambda hour, by=hours: row_at(hour + by), variant)
    return sleepless_night(counts, row_at, variant)


DISRUPTIONS = {
    "4 h later": Splice(partial(shift, hours=4)),
    "4 h earlier": Splice(partial(shift, hours=-4)),
    "2 h active at night": Splice(activity_at_night),
    "any 2 h of the day at night": Splice(any_hours_at_night),
    "daytime cut to 30%": Splice(quiet_day),
}
SLEEPLESS, WORSE, HOUR_UP = "sleepless night", "sleepless after two broken", "an hour up"
SPLICES = DISRUPTIONS | {
    SLEEPLESS: Splice(sleepless_night),
    WORSE: Splice(sleepless_after_two_broken, from_hour=-42),
    HOUR_UP: Splice(partial(any_hours_at_night, minutes=60), to_hour=30),
}


class Trial(NamedTuple):
    splice: str
    forked_at: int  # the recording is untouched up to here
    began: int
    deadline: int
    scored: ScoredEpochs


class LiveScoring:
    """The live engine. It can be forked, so the days before a splice are scored only once."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.epochs: list[Epoch] = []
        self.states: list[list[int]] = [[], [], [], []]  # final and provisional sleep and rest

    def fork(self) -> "LiveScoring":
        twin = LiveScoring(restore(checkpoint(self.stream), self.stream.scoring))
        twin.epochs, twin.states = [*self.epochs], [[*states] for states in self.states]
        return twin

    def feed(self, epochs: Sequence[Epoch], *, close: bool = False) -> None:
        timing = Timing(grace_seconds=1, settle_seconds=0)
        self.epochs += epochs
        update = advance({self.stream: epochs}, 0, timing, close=close)[self.stream]
        for run in update.finals:
            self.states[run.track].extend(run.states)
        for provisional in sorted(update.provisionals):
            self.states[2].append(provisional.sleep)
            self.states[3].append(provisional.rest)

    def finish(self, epochs: Sequence[Epoch]) -> ScoredEpochs:
        self.feed(epochs, close=True)
        size, states = len(self.epochs), np.array(self.states, np.int8)
        return ScoredEpochs(
            np.array([epoch.time for epoch in self.epochs]),
            np.full(size, 60),
            np.array([epoch.count for epoch in self.epochs], float),
            *states[:2],
            np.zeros(size, bool),
            np.ones(size, bool),
            np.array([epoch.off_wrist for epoch in self.epochs], float),
            *states[2:],
        )


class Person(NamedTuple):
    """A recording of 60 s epochs."""

    epochs: Sequence[Epoch]
    zone: tzinfo

    @classmethod
    def read(cls, path: Path) -> "Person":
        """Without the days after the study, if the file marks them: the watch then lies unworn."""
        recording = read_recording(path)
        with gzip.open(path, "rt") as file:
            after_study = sum(row.get("in_study") == "0" for row in csv.DictReader(file))
        epochs = recording.epochs
        return cls(epochs[: len(epochs) - after_study], zone_of_offsets(recording))

    @property
    def counts(self) -> Floats:
        return np.array([epoch.count for epoch in self.epochs], float)

    def row_at(self, day: date, hours: float) -> int:
        return (local_time(day, hours, self.zone) - self.epochs[0].time) // 60

    def splice_days(self) -> Iterator[tuple[int, RowAt]]:
        for variant, days in enumerate(SPLICE_DAYS):
            day = local_date(self.epochs[0].time, self.zone) + timedelta(days)
            if self.row_at(day, 48 + 4) <= len(self.epochs):
                yield variant, partial(self.row_at, day)

    def with_counts(self, counts: Floats, rows: slice) -> list[Epoch]:
        pairs = zip(self.epochs[rows], counts[rows].tolist(), strict=True)
        return [epoch._replace(count=count if count >= 0 else None) for epoch, count in pairs]


def score_trials(
    person: Person, scoring: Scoring, splices: Sequence[str]
) -> tuple[ScoredEpochs, list[Trial]]:
    """The untouched recording, and spliced copies that stop at their deadlines."""
    epochs, first, untouched = person.epochs, person.epochs[0].time, person.counts
    scorer, trials = LiveScoring(Stream(scoring)), []
    for variant, row_at in person.splice_days():
        for name in sorted(splices, key=lambda name: SPLICES[name].from_hour):
            splice, counts = SPLICES[name], untouched.copy()
            rows = slice(row_at(splice.from_hour), row_at(splice.to_hour))
            scorer.feed(epochs[len(scorer.epochs) : rows.start])
            began = splice.change(counts, row_at, variant)
            scored = scorer.fork().finish(person.with_counts(counts, rows))
            times = (first + 60 * row for row in (rows.start, began, rows.stop))
            trials.append(Trial(name, *times, scored))
    return scorer.finish(epochs[len(scorer.epochs) :]), trials
