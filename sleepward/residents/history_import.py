"""Loads a recording into a subject's journal, in short transactions that send no notices.

Epochs that the subject's stream has not passed go through it, as a backlog would, so its scorers
carry on from them. Older ones cannot, because a stream never runs backwards: they get the states
that the recording has by itself, and the monitor is then run again over the longer history.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from sleepward.processing.processor import score_and_store
from sleepward.processing.scoring import Mode
from sleepward.processing.scoring_ahead import WORTHWHILE_EPOCHS, ScoringAhead
from sleepward.processing.stream_cache import load_stream, save_stream
from sleepward.processing.subjects import place_of, subject_called
from sleepward.residents import backfill
from sleepward.runtime.context import Context, WriteTransaction, scoring_of
from storage.tables import audit, devices, summaries
from storage.tables.progress import get_progress, save_progress
from storage.tables.subjects import Subject, get_subject, subject_by_key
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch, unbroken_runs
from stream_scoring.errors import ConflictError
from stream_scoring.offline.recording import Recording, ScoredRecording, score_recording

EPOCHS_PER_SLICE = 2880


@dataclass
class ImportResult:
    is_new: bool  # whether the import created the subject
    epochs: Counter[str] = field(default_factory=Counter)  # new, duplicate, clashing and late
    valid_nights: int = 0


def import_target(context: Context, name: str) -> tuple[str, str]:
    """The site and the id to import to."""
    with context.read() as tx:
        site, subject_id = place_of(tx, name)
        if any(step.since for step in devices.assignments_of(tx.db, site, subject_id)):
            known = get_subject(tx.db, site, subject_id)
            if not (known and known.enrolled):
                raise ConflictError(f"{subject_id} is a device; name the resident who wore it")
    return site, subject_id


def import_recording(
    context: Context,
    site: str,
    subject_id: str,
    recording: Recording,
    show: Callable[[float], None] = lambda _: None,
) -> ImportResult:
    """Running it again stores nothing twice, and finishes a run that was interrupted."""
    with context.write() as tx:
        result = ImportResult(is_new=get_subject(tx.db, site, subject_id) is None)
        key = subject_called(tx, site, subject_id).key
        audit.record(tx.db, tx.time, audit.command_line(), "resident.import", site, subject_id)
    older: list[Epoch] = []
    chunks = list(unbroken_runs(recording.epochs, EPOCHS_PER_SLICE))
    with ScoringAhead() as ahead:
        if len(recording.epochs) > WORTHWHILE_EPOCHS:
            ahead.worker.start()
        mode = Mode(settle=False, run_jobs=ahead.run_jobs)
        for place, chunk in enumerate(chunks):
            with _time_slice(context, key) as (tx, subject):
                for each in chunks[place : place + 2]:
                    ahead.expect(tx, subject, each)
                older += _stream(tx, subject, chunk, mode, result)
            show(result.epochs.total() / len(recording.epochs))
    with _time_slice(context, key) as (tx, subject):
        stream = load_stream(tx, subject)
        if stream.after_history and not stream.pending:
            score_and_store(tx, {subject: ()}, Mode(close=True))

    _store_older(context, subject, recording, older, result, show)
    with context.read() as tx:
        reaggregation = backfill.reaggregate(tx, subject)
    if reaggregation:
        with _time_slice(context, key) as (tx, subject):
            backfill.adopt(tx, subject, reaggregation)
    with context.read() as tx:
        result.valid_nights = sum(night.valid for night in summaries.read_nights(tx.db, key))
    return result


@contextmanager
def _time_slice(context: Context, key: int) -> Iterator[tuple[WriteTransaction, Subject]]:
    with context.time_slice(notifies=False) as tx:
        subject = subject_by_key(tx.db, key)
        if subject.discharged_at:
            raise ConflictError(f"{subject.id} is discharged; enrol them again first")
        yield tx, subject


def _stream(
    tx: WriteTransaction,
    subject: Subject,
    chunk: Sequence[Epoch],
    mode: Mode,
    result: ImportResult,
) -> Sequence[Epoch]:
    """Score the epochs that the stream has yet to reach, and return the others."""
    stream = load_stream(tx, subject)
    split = bisect_left(chunk, (stream.ordered.time,)) if stream.ordered else 0
    if split == len(chunk):
        save_stream(tx, subject, stream)  # the epochs since its checkpoint may now change
        return chunk
    # A hole in live data keeps its grace, as the device may still fill what the file does not.
    keeps_grace = bool(stream.ordered and stream.pending and not stream.after_history)
    if not keeps_grace:
        _mark_history(tx, subject, stream)
    score_and_store(tx, {subject: chunk[split:]}, mode)
    if not keeps_grace:
        _mark_history(tx, subject, load_stream(tx, subject))
    repeats = {kind: tx.counts[f"epochs_{kind}"] for kind in ("duplicate", "clashing", "late")}
    result.epochs.update(repeats, new=len(chunk) - split - sum(repeats.values()))
    return chunk[:split]


def close_gap(tx: WriteTransaction, subject: Subject) -> None:
    """No device will fill the gap before the next epoch. An earlier hole keeps its grace."""
    stream = load_stream(tx, subject)
    if stream.ordered and not stream.pending:
        _mark_history(tx, subject, stream)


def _mark_history(tx: WriteTransaction, subject: Subject, stream: Stream) -> None:
    stream.after_history = True
    save_stream(tx, subject, stream)
    if progress := get_progress(tx.db, subject.key):
        timing = Timing(tx.settings.grace_seconds, tx.settings.settle_seconds)
        progress.deadline = stream.deadline(timing)
        save_progress(tx.db, [progress])


def _store_older(
    context: Context,
    subject: Subject,
    recording: Recording,
    older: list[Epoch],
    result: ImportResult,
    show: Callable[[float], None],
) -> None:
    scored: ScoredRecording | None = None
    for chunk in unbroken_runs(older, EPOCHS_PER_SLICE):
        with context.read() as tx:
            is_stored = backfill.is_stored(tx, subject, chunk)
        if is_stored:
            result.epochs["duplicate"] += len(chunk)
            continue
        scored = scored or score_recording(
            recording, scoring_of(context.settings, subject.site, subject)
        )
        with _time_slice(context, subject.key) as (tx, subject):
            result.epochs += backfill.store(tx, subject, chunk, scored)
        show(result.epochs.total() / len(recording.epochs))
