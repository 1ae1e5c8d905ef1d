"""Score: runs each subject's new epochs through the engine, many subjects in one call."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sleepward.processing.stream_cache import Loaded, StreamCache
from sleepward.runtime.context import ReadTransaction
from storage.tables.subjects import Subject
from stream_scoring.engine.advance import advance
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch

# The limits of a time slice. Work beyond them is left to the periodic jobs.
_MOST_AGGREGATED, _MOST_WARMED_UP = 16, 1
_MOST_RELEASED_EPOCHS, _LEAST_RELEASED_EACH = 2048, 64

Arrivals = Mapping[Subject, Sequence[Epoch]]  # a subject with no epochs has its deadline checked


class Mode(NamedTuple):
    time_sliced: bool = False  # keep the transaction short, since messages wait behind it
    expire_gaps: bool = True  # off while input is queued, which may fill them
    settle: bool = True  # a new subject's first finals wait for an earlier epoch
    close: bool = False  # wait for no more data, as at the end of a file


LIVE = Mode(time_sliced=True)


class Scored(NamedTuple):
    subjects: list[Loaded]
    updates: dict[Stream, Update]
    epochs_received: int
    aggregate_now: bool  # or else a periodic job makes their nights and alerts


class WarmUpError(Exception):
    """A new scorer must first read each subject's last week, which is too much for one slice."""


def score(
    tx: ReadTransaction, arrivals: Arrivals, cache: StreamCache, mode: Mode
) -> Iterator[Scored]:
    """In groups of bounded size. Store each group before asking for the next."""
    settle_seconds = tx.settings.settle_seconds if mode.settle else 0
    timing = waits = Timing(tx.settings.grace_seconds, settle_seconds)
    if not mode.expire_gaps:
        waits = Timing(math.inf, settle_seconds and math.inf)
    aggregate_now = not mode.time_sliced or len(arrivals) <= _MOST_AGGREGATED
    for group in cache.load(tx, arrivals):
        most_released = _release_limit(group, arrivals) if mode.time_sliced else math.inf
        epochs = {each.stream: arrivals[each.subject] for each in group}
        limits = waits._replace(most_released=most_released)
        updates = advance(epochs, tx.now.listening, limits, close=mode.close)
        for each in group:
            each.progress.deadline = each.stream.deadline(timing)
        yield Scored(group, updates, sum(map(len, epochs.values())), aggregate_now)


def _release_limit(group: list[Loaded], arrivals: Arrivals) -> float:
    """How many epochs that waited behind a hole each subject may have scored in this slice."""
    # After a change of scorer, the replayed week must be scored whole before any new epoch.
    if any(each.stream.pending and each.stream.waiting_since is None for each in group):
        if sum(map(bool, arrivals.values())) > _MOST_WARMED_UP:
            raise WarmUpError
        return math.inf
    return max(_MOST_RELEASED_EPOCHS // len(arrivals), _LEAST_RELEASED_EACH)
