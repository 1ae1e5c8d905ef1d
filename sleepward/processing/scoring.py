"""Runs subjects' epochs through the engine, and writes down all that follows from them."""

import math
from collections.abc import Mapping, Sequence

from sleepward.alerts.live_states import announce_state
from sleepward.processing.aggregation import aggregate
from sleepward.processing.stream_cache import Taken, put_back, take_streams
from sleepward.runtime.context import WriteTransaction
from storage.influx import schema as influx_schema
from storage.influx.schema import BIN_SECONDS
from storage.tables import epochs as epoch_store
from storage.tables.progress import Progress, save_progress
from storage.tables.subjects import Subject
from stream_scoring.engine.advance import advance
from stream_scoring.engine.checkpoint import offset_of
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import MAIN_TRACKS, Epoch, Track

_DAY = 86_400
_BINNED_TOGETHER = 2048
_MAIN_TRACKS = len(MAIN_TRACKS)
# When others are waiting for the journal, chores take over beyond these.
_REVIEWED_AT_ONCE, _WARMED_UP_AT_ONCE = 16, 1
_RELEASED_EPOCHS, _LEAST_RELEASED_EACH = 2048, 64

Arrivals = Mapping[Subject, Sequence[Epoch]]
Span = tuple[Subject, int, int]


class WarmUpError(Exception):
    """A new scorer must first read a subject's last week, so take the subjects one at a time."""


def score(
    tx: WriteTransaction, arrivals: Arrivals, *, close: bool = False, patient: bool = False
) -> None:
    """A subject without epochs is passed to let its deadline act.

    `close` waits for no more data. `patient` gives up on none, since more is known to be queued.
    """
    timing = waits = Timing(tx.settings.grace_seconds, tx.settings.settle_seconds)
    if patient:
        waits = Timing(math.inf, timing.settle_seconds and math.inf)
    for group in take_streams(tx, arrivals):
        # After a change of scorer, the new one must have warmed up before it is asked.
        cold = any(each.stream.pending and each.stream.waiting_since is None for each in group)
        if cold and tx.is_brief and sum(map(bool, arrivals.values())) > _WARMED_UP_AT_ONCE:
            raise WarmUpError
        share = max(_RELEASED_EPOCHS // len(arrivals), _LEAST_RELEASED_EACH)
        limit = share if tx.is_brief and not cold else math.inf
        _score_group(tx, group, arrivals, waits._replace(most_released=limit), close)
        scored = [taken for taken in group if taken.progress.newest]
        for subject, progress, stream in scored:
            progress.deadline = stream.deadline(timing)
            if not tx.is_brief or len(arrivals) <= _REVIEWED_AT_ONCE:
                aggregate(tx, subject, progress)
        save_progress(tx.db, [taken.progress for taken in scored], with_offsets=True)


def _score_group(
    tx: WriteTransaction, group: list[Taken], arrivals: Arrivals, timing: Timing, close: bool
) -> None:
    before = {stream: offset_of(stream) for _, _, stream in group}
    by_stream = {stream: arrivals[subject] for subject, _, stream in group}
    updates = advance(by_stream, tx.now.listening, timing, close=close)
    epoch_store.add_states(tx.db, [(each.subject.key, updates[each.stream]) for each in group])
    spans: list[Span] = []
    for subject, progress, stream in group:
        update = updates[stream]
        if update.passed_over and _file_repeats(tx, subject, update):
            before[stream] = None
        _move_on(tx, subject, progress, stream, update)
        if progress.newest:
            spans += _to_influx(tx, subject, progress, stream, update)
    _count(tx, by_stream, updates)
    _write_bins(tx, spans)
    put_back(tx, group, before, updates)


def _file_repeats(tx: WriteTransaction, subject: Subject, update: Update) -> bool:
    """Returns whether one was late, and so has changed a stored epoch."""
    late = 0
    for epoch in update.passed_over:
        kind = epoch_store.add_repeat(tx.db, subject.key, epoch)
        tx.counts[f"epochs_{kind}"] += 1
        tx.counts["epochs_stored"] -= kind != "late"
        late += kind == "late"
    return late > 0


def _count(
    tx: WriteTransaction,
    arrived: Mapping[Stream, Sequence[Epoch]],
    updates: Mapping[Stream, Update],
) -> None:
    runs = [run for each in updates.values() for run in each.finals if run.track == Track.SLEEP]
    tx.counts["epochs_stored"] += sum(map(len, arrived.values()))
    tx.counts["epochs_final"] += sum(len(run.states) for run in runs)
    tx.final_lags += [tx.now.wall - run.end for run in runs]


def _move_on(
    tx: WriteTransaction, subject: Subject, progress: Progress, stream: Stream, update: Update
) -> None:
    progress.watermark = min(stream.watermark[:_MAIN_TRACKS])
    if not update.provisionals:
        return
    # Provisionals compare by their epoch's time, which no two share.
    earliest, latest = min(update.provisionals), max(update.provisionals)
    progress.first = min(progress.first or earliest.epoch.time, earliest.epoch.time)
    if latest.epoch.time + latest.epoch.seconds > progress.newest:
        if not tx.is_history:
            announce_state(tx, subject, progress, latest)
        progress.newest = latest.epoch.time + latest.epoch.seconds
        progress.sleep, progress.rest = latest.sleep, latest.rest
        progress.warming_up = latest.warming_up


def _to_influx(
    tx: WriteTransaction, subject: Subject, progress: Progress, stream: Stream, update: Update
) -> list[Span]:
    """Returns the spans whose activity bins are now due."""
    # A bin is written when no more data can change it: once the ordered cursor has passed it.
    # In a large service that is up to 9 min later, or everyone's would come in the same minute.
    delay = subject.key // _BINNED_TOGETHER % 10 * 60 if stream.heard_at is not None else 0
    settled = (stream.ordered.time - delay) // BIN_SECONDS * BIN_SECONDS if stream.ordered else 0
    start, progress.binned_through = progress.binned_through, max(progress.binned_through, settled)
    if not tx.settings.influx:
        return []
    tx.points += influx_schema.provisional_points(subject, update.provisionals)
    for run in update.finals:
        tx.points += influx_schema.final_points(subject, run)
    if start >= settled:
        return []
    spans, start = [], max(start, progress.first // BIN_SECONDS * BIN_SECONDS)
    while start + _DAY < settled:
        spans.append((subject, start, start + _DAY))
        start = epoch_store.next_epoch_time(tx.db, subject.key, start + _DAY)
        start -= start % BIN_SECONDS
    return [*spans, (subject, start, settled)] if start < settled else spans


def _write_bins(tx: WriteTransaction, spans: list[Span]) -> None:
    if not spans:
        return
    read = epoch_store.read_many_minutes(tx.db, [(s.key, start, end) for s, start, end in spans])
    for (subject, _, _), minutes in zip(spans, read, strict=True):
        tx.to_influx(influx_schema.activity_points(subject, minutes, tx.zone(subject.site)))
