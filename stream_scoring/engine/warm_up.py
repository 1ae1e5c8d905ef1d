"""Brings a stream over to other scorers, or past a correction, on its stored epochs.

No state is emitted a second time: the scorers take over from the first epoch without a final.
"""

import math
from collections.abc import Mapping, Sequence

from stream_scoring.engine.batching import MAX_EPOCHS_PER_CALL, Cursor, Job, Scoring, run_jobs
from stream_scoring.engine.pending import Read
from stream_scoring.engine.stream import Stream
from stream_scoring.epochs import Epoch, unbroken_runs

# Enough for a scorer to relearn a person's scale and habits.
REWIND_SECONDS = 7 * 86_400


def warm_up(stream: Stream, read: Read, most_epochs: float = math.inf) -> None:
    """Learn from the next stored epochs of a cold stream's last week.

    When few are left, they are queued again for `advance`, and the stream is no longer cold.
    """
    assert stream.ordered is not None
    stream.needs_checkpoint = True
    scoring, (end, seconds, *_) = stream.scoring, stream.ordered
    reach = scoring.history_epochs(seconds) + scoring.lookahead_epochs(seconds)
    cursor = stream.warming or scoring.blank_cursor(end - REWIND_SECONDS, seconds)
    tail_start = max(min(end, *stream.watermark) - reach * seconds, cursor.time)
    until = int(min(tail_start, cursor.time + most_epochs * seconds))
    for run in unbroken_runs(read(cursor.time, until), MAX_EPOCHS_PER_CALL):
        cursor = _learned(scoring, cursor, run)
    if until < tail_start:
        stream.warming = cursor._replace(time=until)
        return
    runs = list(unbroken_runs(recent := read(until, end), len(recent)))
    tail = runs.pop() if runs and _ends_at(runs[-1], stream.ordered) else ()
    for run in runs:
        cursor = _learned(scoring, cursor, run)
    if tail:
        stream.pending.add(tail, 0.0)
    stream.ordered = _moved(scoring, cursor, tail[0].time if tail else end, seconds)
    stream.warming = None


def prime_provisionals(streams: Mapping[Stream, Read]) -> None:
    """Give cold streams one window of stored epochs, on which to score new ones meanwhile."""
    jobs: dict[Stream, Job] = {}
    for stream, read in streams.items():
        if stream.ordered and not stream.speculative:
            end, seconds = stream.ordered[:2]
            size = stream.scoring.history_epochs(seconds)
            runs = list(unbroken_runs(read(end - size * seconds, end), size))
            if runs and _ends_at(runs[-1], stream.ordered):
                blank = stream.scoring.blank_cursor(runs[-1][0].time, seconds)
                jobs[stream] = _learning(stream.scoring, blank, runs[-1])
    run_jobs(list(jobs.values()))
    for stream, job in jobs.items():
        stream.speculative = job.cursor


def _ends_at(run: Sequence[Epoch], cursor: Cursor) -> bool:
    return (run[-1].time + run[-1].seconds, run[-1].seconds) == cursor[:2]


def _moved(scoring: Scoring, cursor: Cursor, time: int, seconds: int) -> Cursor:
    if seconds == cursor.epoch_seconds:
        return cursor._replace(time=time)
    return scoring.blank_cursor(time, seconds)


def _learning(scoring: Scoring, cursor: Cursor, run: Sequence[Epoch]) -> Job:
    return Job(scoring, cursor, run, wants_finals=False, only_learns=True)


def _learned(scoring: Scoring, cursor: Cursor, run: Sequence[Epoch]) -> Cursor:
    job = _learning(scoring, _moved(scoring, cursor, *run[0][:2]), run)
    run_jobs([job])
    return job.cursor
