"""Score: runs each subject's new epochs through the engine, many subjects in one call."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sleepward.processing.stream_cache import Loaded, StreamCache
from sleepward.runtime.context import ReadTransaction
from storage.tables.devices import device_changes
from storage.tables.epochs import read_epochs
from storage.tables.subjects import Subject
from stream_scoring.engine.advance import RunJobs, advance
from stream_scoring.engine.batching import run_jobs
from stream_scoring.engine.events import Update
from stream_scoring.engine.pending import Read
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.engine.warm_up import prime_provisionals, warm_up
from stream_scoring.epochs import Epoch

# The limits of a time slice. Work beyond them is left to the periodic jobs.
_MOST_AGGREGATED = 16
_MOST_RELEASED_EPOCHS, _LEAST_RELEASED_EACH = 2048, 64
_MOST_LEARNED_EPOCHS = 4096

Arrivals = Mapping[Subject, Sequence[Epoch]]  # a subject with no epochs has its deadline checked


class Mode(NamedTuple):
    time_sliced: bool = False  # keep the transaction short, since messages wait behind it
    expire_gaps: bool = True  # off while input is queued, which may fill them
    settle: bool = True  # a new subject's first finals wait for an earlier epoch
    close: bool = False  # wait for no more data, as at the end of a file
    warm_up: bool = False  # spend a time slice on scorers that are new to the subject
    run_jobs: RunJobs = run_jobs  # a backlog's may have been run ahead


LIVE = Mode(time_sliced=True)


class Scored(NamedTuple):
    subjects: list[Loaded]
    updates: dict[Stream, Update]
    epochs_received: int
    may_log: bool  # or else the states go straight into blocks
    aggregate_now: bool  # or else a periodic job makes their nights and alerts


def score(
    tx: ReadTransaction, arrivals: Arrivals, cache: StreamCache, mode: Mode
) -> Iterator[Scored]:
    """In groups of bounded size. Store each group before asking for the next."""
    settle_seconds = tx.settings.settle_seconds if mode.settle else 0
    timing = Timing(tx.settings.grace_seconds, settle_seconds)
    no_expiry = Timing(math.inf, math.inf if settle_seconds else 0)
    this_call = timing if mode.expire_gaps else no_expiry  # stored deadlines always use `timing`
    aggregate_now = not mode.time_sliced or len(arrivals) <= _MOST_AGGREGATED
    # In the journal's order, in which neighbours share its pages.
    for group in cache.load(tx, sorted(arrivals)):
        _warm_up(tx, [each for each in group if each.stream.is_cold], arrivals, mode)
        share = max(_MOST_RELEASED_EPOCHS // len(arrivals), _LEAST_RELEASED_EACH)
        epochs = {each.stream: arrivals[each.subject] for each in group}
        limits = this_call._replace(most_released=share if mode.time_sliced else math.inf)
        updates = advance(epochs, tx.now.listening, limits, close=mode.close, run=mode.run_jobs)
        for each in group:
            before, deadline = each.progress.deadline, each.stream.deadline(timing)
            is_sooner = deadline is None or before is None or deadline < before or before < 0
            each.must_save_progress = is_sooner or not epochs[each.stream]
            each.progress.deadline = deadline
        received = sum(map(len, epochs.values()))
        yield Scored(group, updates, received, mode.time_sliced, aggregate_now)


def _warm_up(tx: ReadTransaction, cold: list[Loaded], arrivals: Arrivals, mode: Mode) -> None:
    """Live messages do not wait for a warm-up: `jobs.periodic.warm_up_scorers` does it."""
    reads = {each.stream: _reader(tx, each) for each in cold}
    if not mode.time_sliced or mode.warm_up:
        for stream, read in reads.items():
            warm_up(stream, read, _MOST_LEARNED_EPOCHS if mode.time_sliced else math.inf)
    sending = [each.stream for each in cold if each.stream.is_cold and arrivals[each.subject]]
    prime_provisionals({stream: reads[stream] for stream in sending})


def _reader(tx: ReadTransaction, loaded: Loaded) -> Read:
    """Reads the subject's stored epochs, but not those of a device that they had before."""
    key, watermark = loaded.subject.key, min(loaded.stream.watermark)
    since = max((at for at in device_changes(tx.db, key) if at <= watermark), default=0)
    return lambda start, end: read_epochs(tx.db, key, max(start, since), end)
