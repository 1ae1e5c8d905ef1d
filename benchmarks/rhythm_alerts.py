"""How often rhythm alerts are raised on untouched recordings, and how many disruptions they catch.

    python -m benchmarks.rhythm_alerts DATA/older-adults

A disruption is spliced into the counts of one day, and they are scored afresh. It is caught
if a rhythm alert that the untouched recording lacks is raised by the end of the next day.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta, tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.folder_options import recordings_and_scoring
from ingest.files.offsets import zone_of_offsets
from ingest.files.reader import read_recording
from stream_scoring.daily.clock import DAY, local_date, local_time
from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.daily.monitor import Monitor, Policy
from stream_scoring.daily.records import Event, Finding
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.checkpoint import checkpoint, restore
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats

SPLICE_DAYS = (8, 11, 13)  # after the first date

# The row of the recording at a local hour of the spliced date; 26 is 02:00 the next morning.
RowAt = Callable[[float], int]


def shift(counts: Floats, row_at: RowAt, variant: int, hours: int) -> None:
    """From noon on, everything happens `hours` later."""
    rows = np.arange(row_at(12), len(counts))
    counts[rows] = np.append(counts, np.full(1440, np.nan))[rows - hours * 60]


def activity_at_night(counts: Floats, row_at: RowAt, variant: int) -> None:
    """Of the day's five 2 h blocks from 09:00, the one of median activity is put into one night."""
    blocks = counts[row_at(9) : row_at(9) + 600].reshape(5, 120)
    target = row_at((26, 25, 27)[variant % 3])
    counts[target : target + 120] = blocks[np.argsort(np.nansum(blocks, axis=1))[2]]


def any_hours_at_night(counts: Floats, row_at: RowAt, variant: int) -> None:
    """The same with two fixed hours of the day, even if they held a nap."""
    source, target = map(row_at, ((10, 26), (14, 25), (16, 27))[variant % 3])
    counts[target : target + 120] = counts[source : source + 120]


def quiet_day(counts: Floats, row_at: RowAt, variant: int) -> None:
    """One day's counts are cut to 30%."""
    begin, end = ((8, 20), (7, 22), (9, 21))[variant % 3]
    rows = slice(row_at(begin), row_at(end))
    counts[rows] = np.round(0.3 * counts[rows])


DISRUPTIONS = {
    "4 h later": partial(shift, hours=4),
    "4 h earlier": partial(shift, hours=-4),
    "2 h active at night": activity_at_night,
    "any 2 h of the day at night": any_hours_at_night,
    "daytime cut to 30%": quiet_day,
}


class Trial(NamedTuple):
    disruption: str
    began: int
    deadline: int
    scored: ScoredEpochs


class LiveScoring:
    """The live engine. It can be forked, so the days before a splice are scored only once."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.epochs: list[Epoch] = []
        self.finals: tuple[list[int], list[int]] = [], []

    def fork(self) -> "LiveScoring":
        twin = LiveScoring(restore(checkpoint(self.stream), self.stream.scoring))
        twin.epochs, twin.finals = [*self.epochs], ([*self.finals[0]], [*self.finals[1]])
        return twin

    def feed(self, epochs: Sequence[Epoch], *, close: bool = False) -> None:
        timing = Timing(grace_seconds=1, settle_seconds=0)
        self.epochs += epochs
        for run in advance({self.stream: epochs}, 0, timing, close=close)[self.stream].finals:
            self.finals[run.track].extend(run.states)

    def finish(self, epochs: Sequence[Epoch]) -> ScoredEpochs:
        self.feed(epochs, close=True)
        size = len(self.epochs)
        return ScoredEpochs(
            np.array([epoch.time for epoch in self.epochs]),
            np.full(size, 60),
            np.array([epoch.count for epoch in self.epochs], float),
            *np.array(self.finals, np.int8),
            marker=np.zeros(size, bool),
            final=np.ones(size, bool),
        )


def score_trials(
    recording: Recording, zone: tzinfo, scoring: Scoring
) -> tuple[ScoredEpochs, list[Trial]]:
    """The untouched recording, of 60 s epochs, and spliced copies that stop at their deadlines."""
    epochs, first = recording.epochs, recording.epochs[0].time
    scorer, trials = LiveScoring(Stream(scoring)), []

    def row_at(day: date, hours: float) -> int:
        return (local_time(day, hours, zone) - first) // 60

    for variant, days in enumerate(SPLICE_DAYS):
        day = local_date(first, zone) + timedelta(days)
        if row_at(day, 48 + 4) > len(epochs):
            break
        rows = slice(row_at(day, 6), row_at(day, 48))
        scorer.feed(epochs[len(scorer.epochs) : rows.start])
        for name, splice in DISRUPTIONS.items():
            counts = recording.count.copy()
            splice(counts, partial(row_at, day), variant)
            began = first + 60 * int(np.argmax(np.abs(counts - recording.count) > 0))
            spliced = [
                epoch._replace(count=count if count >= 0 else None)
                for epoch, count in zip(epochs[rows], counts[rows].tolist(), strict=True)
            ]
            scored = scorer.fork().finish(spliced)
            trials.append(Trial(name, began, local_time(day, 48, zone), scored))
    return scorer.finish(epochs[len(scorer.epochs) :]), trials


def rhythm_alerts(events: list[Event]) -> list[Finding]:
    return [event for event in events if isinstance(event, Finding) and event.category == "rhythm"]


def judge(
    scored: ScoredEpochs, trials: list[Trial], zone: tzinfo
) -> tuple[list[Finding], list[list[Finding]]]:
    """The alerts of the untouched recording, and those of each trial from the night before it."""
    monitor, first = Monitor(zone, Policy()), int(scored.time[0])
    events, spliced = [], []
    for trial in trials:
        midnight = trial.deadline - 2 * DAY
        events += monitor.advance(scored.minutes, first, midnight, midnight)
        twin = Monitor(zone, Policy(), monitor.checkpoint())
        spliced.append(rhythm_alerts(twin.close(trial.scored.minutes, first, trial.deadline)))
    events += monitor.close(scored.minutes, first, int(scored.time[-1]) + 60)
    return rhythm_alerts(events), spliced


def caused_by(trial: Trial, alerts: list[Finding], untouched: list[Finding]) -> list[Finding]:
    anyway = {(alert.kind, alert.raised_at) for alert in untouched}
    return [
        alert
        for alert in alerts
        if trial.began <= alert.raised_at < trial.deadline
        and (alert.kind, alert.raised_at) not in anyway
    ]


class Tally:
    def __init__(self) -> None:
        self.person_days = 0.0
        self.untouched: Counter[str] = Counter()
        self.raised: defaultdict[str, list[list[Finding]]] = defaultdict(list)

    def add_untouched(self, first: int, end: int, alerts: list[Finding]) -> None:
        self.person_days += max(0, (end - first) / DAY - 7)
        self.untouched.update(alert.kind for alert in alerts if alert.raised_at >= first + 7 * DAY)

    def lines(self) -> Iterator[str]:
        total = self.untouched.total()
        yield (
            f"  untouched: {total} alerts in {self.person_days:.0f} person-days after the first "
            f"week, {30 * total / max(1, self.person_days):.2f} per 30 {dict(self.untouched)}"
        )
        for name, outcomes in self.raised.items():
            caught = sum(map(bool, outcomes))
            kinds = Counter(alert.kind for alerts in outcomes for alert in alerts)
            yield f"  {name}: {caught}/{len(outcomes)}, {caught / len(outcomes):.1%} {dict(kinds)}"


def main() -> None:
    paths, scoring = recordings_and_scoring(__doc__)
    tallies = {"all": Tally(), "half A": Tally(), "half B": Tally()}
    for number, path in enumerate(paths):
        recording = read_recording(path)
        zone = zone_of_offsets(recording)
        scored, trials = score_trials(recording, zone, scoring)
        untouched, spliced = judge(scored, trials, zone)
        groups = tallies["all"], tallies["half B" if number % 2 else "half A"]
        for tally in groups:
            tally.add_untouched(recording.epochs[0].time, recording.epochs[-1].time, untouched)
        for trial, alerts in zip(trials, spliced, strict=True):
            raised = caused_by(trial, alerts, untouched)
            for tally in groups:
                tally.raised[trial.disruption].append(raised)
    print(f"Sleep track: {scoring.sleep}. Rest track: {scoring.rest}.")
    for name, tally in tallies.items():
        print(name, *tally.lines(), sep="\n")


if __name__ == "__main__":
    main()
