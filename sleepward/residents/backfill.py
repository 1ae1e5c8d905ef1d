"""Stores epochs behind a subject's stream, and brings the monitor up to date with them."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from sleepward.processing.aggregation import catch_up, file_events, monitor_of
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.influx import schema as influx_schema
from storage.influx.schema import BIN_SECONDS
from storage.journal import get_meta, set_meta
from storage.tables import epoch_changes, past_monitors, summaries
from storage.tables import epochs as epoch_store
from storage.tables.progress import get_progress, save_checkpoints, save_progress
from storage.tables.rescores import invalidate_rescore
from storage.tables.subjects import Subject
from stream_scoring.daily.records import Event
from stream_scoring.engine.events import FinalRun, Provisional, Update
from stream_scoring.epochs import LONGEST_EPOCH, Epoch
from stream_scoring.errors import ConflictError
from stream_scoring.offline.recording import ScoredRecording
from stream_scoring.operators import Floats


class Reaggregation(NamedTuple):
    added: int  # how many times epochs had been added
    revised_at: int
    first: int
    newest: int
    events: list[Event]
    checkpoint: bytes


def is_stored(tx: ReadTransaction, subject: Subject, chunk: Sequence[Epoch]) -> bool:
    stored = epoch_store.read_epochs(tx.db, subject.key, chunk[0].time, chunk[-1].time + 1)
    return [epoch[:3] for epoch in stored] == [epoch[:3] for epoch in chunk]


def store(
    tx: WriteTransaction, subject: Subject, chunk: Sequence[Epoch], scored: ScoredRecording
) -> Counter[str]:
    """`chunk` is a run of `scored`'s epochs. Where the journal has a row, its states stand."""
    db, key, kinds = tx.db, subject.key, Counter[str]()
    start, end = chunk[0].time, chunk[-1].time + chunk[-1].seconds
    stored = epoch_store.read_epochs(db, key, start - LONGEST_EPOCH, end)

    def is_free(epoch: Epoch) -> bool:
        place = bisect_left(stored, (epoch.time + epoch.seconds,))
        return not place or stored[place - 1].time + stored[place - 1].seconds <= epoch.time

    for free, group in groupby(chunk, is_free):
        if not free:
            kinds.update(epoch_changes.add_repeats(db, key, list(group)))
            continue
        run = list(group)
        update = _update(scored, bisect_left(scored.epochs, (run[0].time,)), len(run))
        epoch_changes.add_states(db, key, update)
        tx.to_influx(_points(tx, subject, update))
        kinds["new"] += len(run)
    if kinds["new"]:
        # Stored, so that the reaggregation still happens after an interrupted import.
        set_meta(db, _pending_key(subject), (get_meta(db, _pending_key(subject)) or 0) + 1)
        invalidate_rescore(db, key)
    tx.counts["epochs_stored"] += kinds["new"] + kinds["late"]
    tx.counts["epochs_final"] += kinds["new"]
    tx.counts.update({f"epochs_{kind}": kinds[kind] for kind in ("late", "clashing")})
    return kinds


def reaggregate(tx: ReadTransaction, subject: Subject) -> Reaggregation | None:
    """Run a new monitor over the whole history, if epochs were added. This only reads."""
    db, key = tx.db, subject.key
    added, progress = get_meta(db, _pending_key(subject)), get_progress(db, key)
    if not added or progress is None:
        return None
    first = epoch_store.next_epoch_time(db, key, 0)
    monitor = monitor_of(tx, subject)
    events = catch_up(tx, subject, monitor, replace(progress, first=first))
    return Reaggregation(
        added, progress.revised_at, first, progress.newest, events, monitor.checkpoint()
    )


def adopt(tx: WriteTransaction, subject: Subject, fresh: Reaggregation) -> None:
    """Replace the monitor and its summaries. It catches up with the stream when next due."""
    db, key = tx.db, subject.key
    progress = get_progress(db, key)
    if (
        not progress
        or progress.newest < fresh.newest
        or progress.revised_at != fresh.revised_at
        or get_meta(db, _pending_key(subject)) != fresh.added
    ):
        raise ConflictError(f"{subject.id}'s epochs changed during the import; run it again")
    summaries.delete_summaries(db, key, "")
    past_monitors.forget_after(db, key, 0)
    file_events(tx, subject, fresh.events)
    save_checkpoints(db, "monitors", [(key, fresh.checkpoint)])
    progress.first, progress.aggregation_watermark, progress.aggregation_newest = fresh.first, 0, 0
    save_progress(db, [progress])
    set_meta(db, _pending_key(subject), 0)


def _pending_key(subject: Subject) -> str:
    return f"review_owed:{subject.key}"


def _update(scored: ScoredRecording, first: int, count: int) -> Update:
    part = slice(first, first + count)
    epochs = scored.epochs[part]

    def chances(values: Floats) -> list[float | None]:
        return [value if value == value else None for value in values[part].tolist()]

    provisionals = map(
        Provisional,
        epochs,
        *scored.provisional[:2, part].tolist(),
        *map(chances, scored.provisional_probability),
        scored.warming_up[part].tolist(),
        *scored.provisional[2:, part].tolist(),
    )
    finals = [
        FinalRun(
            track,
            epochs[0].time,
            epochs[0].seconds,
            scored.final[track, part].tolist(),
            chances(scored.final_probability[track]),
        )
        for track in scored.tracks
    ]
    return Update(list(provisionals), finals)


def _points(
    tx: WriteTransaction, subject: Subject, update: Update
) -> Iterator[influx_schema.Point]:
    yield from influx_schema.provisional_points(subject, update.provisionals)
    for run in update.finals:
        yield from influx_schema.final_points(subject, run)
    start, end = run.start - run.start % BIN_SECONDS, run.end + -run.end % BIN_SECONDS
    minutes = epoch_store.read_minutes(tx.db, subject.key, start, end)
    yield from influx_schema.activity_points(subject, minutes, tx.zone(subject.site))
