"""Runs subjects' epochs through the engine, and writes down all that follows from them.

Every call starts from the checkpoints in the journal and ends by saving them. Nothing stays in
memory, so a failed commit needs no undoing, and a restart is no different from the next batch.
"""

from collections.abc import Mapping, Sequence
from functools import partial

from sleepward.notify.live_states import announce_state
from sleepward.service.home import Change, scoring_of
from sleepward.service.review import review
from storage import epochs as epoch_store
from storage import influx_schema
from storage.influx_schema import BIN_SECONDS
from storage.progress import Progress, get_checkpoint, get_progress, save_checkpoints, save_progress
from storage.subjects import Subject
from stream_scoring.checkpoint import checkpoint, restore
from stream_scoring.engine import advance
from stream_scoring.epochs import MAIN_TRACKS, Epoch, Track
from stream_scoring.events import Update
from stream_scoring.stream import Stream, Timing

_DAY = 86_400


def score(
    change: Change, arrivals: Mapping[Subject, Sequence[Epoch]], *, close: bool = False
) -> None:
    """A subject without epochs is passed to let its deadline act. `close` waits for no more."""
    db, timing = change.db, Timing(change.settings.grace_seconds, change.settings.settle_seconds)
    streams = {subject: load_stream(change, subject) for subject in arrivals}
    by_stream = {streams[subject]: epochs for subject, epochs in arrivals.items()}
    results = advance(by_stream, change.now.listening, timing, close=close)
    updates = {subject: results[stream] for subject, stream in streams.items()}

    epoch_store.add_states(db, ((subject.key, update) for subject, update in updates.items()))
    save_checkpoints(db, "streams", [(s.key, checkpoint(stream)) for s, stream in streams.items()])
    all_progress = []
    for subject, update in updates.items():
        _count(change, subject, update, len(arrivals[subject]))
        progress = get_progress(db, subject.key) or Progress(subject.key)
        _move_on(change, subject, progress, streams[subject], update)
        progress.deadline = streams[subject].deadline(timing)
        if progress.newest:
            review(change, subject, progress)
            _to_influx(change, subject, progress, streams[subject], update)
            all_progress.append(progress)
    save_progress(db, all_progress)


def load_stream(change: Change, subject: Subject) -> Stream:
    scoring = scoring_of(change.settings, subject.site, subject)
    saved = get_checkpoint(change.db, "streams", subject.key)
    if saved is None:
        return Stream(scoring)
    return restore(saved, scoring, partial(epoch_store.read_epochs, change.db, subject.key))


def save_stream(change: Change, subject: Subject, stream: Stream) -> None:
    save_checkpoints(change.db, "streams", [(subject.key, checkpoint(stream))])


def _count(change: Change, subject: Subject, update: Update, arrived: int) -> None:
    change.counts["epochs_stored"] += arrived - len(update.passed_over)
    for epoch in update.passed_over:
        kind = epoch_store.add_repeat(change.db, subject.key, epoch)
        change.counts[f"epochs_{kind}"] += 1
        change.counts["epochs_stored"] += kind == "late"
    for run in update.finals:
        if run.track == Track.SLEEP:
            change.counts["epochs_final"] += len(run.states)
            change.final_lags.append(change.now.wall - run.end)


def _move_on(
    change: Change, subject: Subject, progress: Progress, stream: Stream, update: Update
) -> None:
    progress.final_through = min(stream.final_through[track] for track in MAIN_TRACKS)
    if not update.provisionals:
        return
    earliest = min(provisional.epoch.time for provisional in update.provisionals)
    progress.first = min(progress.first or earliest, earliest)
    latest = max(update.provisionals, key=lambda provisional: provisional.epoch.time)
    if latest.epoch.time + latest.epoch.seconds > progress.newest:
        if not change.is_history:
            announce_state(change, subject, progress, latest)
        progress.newest = latest.epoch.time + latest.epoch.seconds
        progress.sleep, progress.rest = latest.sleep, latest.rest
        progress.warming_up = latest.warming_up


def _to_influx(
    change: Change, subject: Subject, progress: Progress, stream: Stream, update: Update
) -> None:
    # A bin is written when no more data can change it: once the ordered cursor has passed it.
    settled = stream.ordered.time // BIN_SECONDS * BIN_SECONDS if stream.ordered else 0
    start, progress.binned_through = progress.binned_through, max(progress.binned_through, settled)
    if not change.settings.influx:
        return
    change.to_influx(influx_schema.provisional_points(subject, update.provisionals))
    for run in update.finals:
        change.to_influx(influx_schema.final_points(subject, run))
    start = max(start, progress.first // BIN_SECONDS * BIN_SECONDS)
    while start < settled:
        end = min(settled, start + _DAY)
        minutes = epoch_store.read_minutes(change.db, subject.key, start, end)
        change.to_influx(influx_schema.activity_points(subject, minutes, change.zone(subject.site)))
        start = epoch_store.next_epoch_time(change.db, subject.key, end)
        start -= start % BIN_SECONDS
