"""Loads a recording into a subject's journal, in short transactions that tell nobody.

Epochs that the subject's stream has not passed go through it, as a backlog would, so its scorers
carry on from them. Older ones cannot, because a stream never runs backwards: they get the states
that the recording has by itself, and the monitor is then run again over the longer history.
"""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from sleepward.service import backfill
from sleepward.service.home import Change, Home, scoring_of
from sleepward.service.routing import place_of, subject_called
from sleepward.service.scoring import score
from sleepward.service.streams import load_stream, save_stream
from storage import audit, devices, summaries
from storage.progress import get_progress, save_progress
from storage.subjects import Subject, get_subject, subject_by_key
from stream_scoring.epochs import Epoch, unbroken_runs
from stream_scoring.errors import ConflictError
from stream_scoring.recording import Recording, ScoredRecording, score_recording
from stream_scoring.stream import Stream, Timing

EPOCHS_PER_TURN = 1440
_LEAST_PAUSE_SECONDS = 0.03


@dataclass
class Outcome:
    is_new: bool  # the subject
    epochs: Counter[str] = field(default_factory=Counter)  # new, duplicate, clashing and late
    valid_nights: int = 0


def whose(home: Home, name: str) -> tuple[str, str]:
    """The site and the id to import to."""
    with home.view() as view:
        site, subject_id = place_of(view, name)
        if any(step.since for step in devices.assignments_of(view.db, site, subject_id)):
            known = get_subject(view.db, site, subject_id)
            if not (known and known.enrolled):
                raise ConflictError(f"{subject_id} is a device; name the resident who wore it")
    return site, subject_id


def import_recording(home: Home, site: str, subject_id: str, recording: Recording) -> Outcome:
    """Running it again stores nothing twice, and finishes a run that was interrupted."""
    with home.change() as change:
        outcome = Outcome(is_new=get_subject(change.db, site, subject_id) is None)
        key = subject_called(change, site, subject_id).key
        audit.record(
            change.db, change.time, audit.command_line(), "resident.import", site, subject_id
        )
    older: list[Epoch] = []
    for chunk in unbroken_runs(recording.epochs, EPOCHS_PER_TURN):
        with _turn(home, key) as (change, subject):
            older += _stream(change, subject, chunk, outcome)
    with _turn(home, key) as (change, subject):
        stream = load_stream(change, subject)
        if stream.after_history and not stream.pending:
            score(change, {subject: ()}, close=True)

    _store_older(home, subject, recording, older, outcome)
    with home.view() as view:
        fresh_review = backfill.review_afresh(view, subject)
    if fresh_review:
        with _turn(home, key) as (change, subject):
            backfill.adopt(change, subject, fresh_review)
    with home.view() as view:
        outcome.valid_nights = sum(night.valid for night in summaries.read_nights(view.db, key))
    return outcome


@contextmanager
def _turn(home: Home, key: int) -> Iterator[tuple[Change, Subject]]:
    with home.change() as change:
        began, change.is_history = time.monotonic(), True
        subject = subject_by_key(change.db, key)
        if subject.discharged_at:
            raise ConflictError(f"{subject.id} is discharged; enrol them again first")
        yield change, subject
    # A waiting service only polls for the lock, and would never find it free without this.
    time.sleep(max(_LEAST_PAUSE_SECONDS, time.monotonic() - began))


def _stream(
    change: Change, subject: Subject, chunk: Sequence[Epoch], outcome: Outcome
) -> Sequence[Epoch]:
    """Score the epochs that the stream has yet to reach, and return the others."""
    stream = load_stream(change, subject)
    split = bisect_left(chunk, (stream.ordered.time,)) if stream.ordered else 0
    if split == len(chunk):
        save_stream(change, subject, stream)  # the epochs since its checkpoint may now change
        return chunk
    # A hole in live data keeps its grace, as the device may still fill what the file does not.
    keeps_grace = bool(stream.ordered and stream.pending and not stream.after_history)
    if not keeps_grace:
        _mark_history(change, subject, stream)
    settings = change.settings
    change.settings = settings.model_copy(update={"settle_seconds": 0})
    score(change, {subject: chunk[split:]})
    change.settings = settings
    if not keeps_grace:
        _mark_history(change, subject, load_stream(change, subject))
    repeats = {kind: change.counts[f"epochs_{kind}"] for kind in ("duplicate", "clashing", "late")}
    outcome.epochs.update(repeats, new=len(chunk) - split - sum(repeats.values()))
    return chunk[:split]


def _mark_history(change: Change, subject: Subject, stream: Stream) -> None:
    stream.after_history = True
    save_stream(change, subject, stream)
    if progress := get_progress(change.db, subject.key):
        timing = Timing(change.settings.grace_seconds, change.settings.settle_seconds)
        progress.deadline = stream.deadline(timing)
        save_progress(change.db, [progress])


def _store_older(
    home: Home, subject: Subject, recording: Recording, older: list[Epoch], outcome: Outcome
) -> None:
    scored: ScoredRecording | None = None
    for chunk in unbroken_runs(older, EPOCHS_PER_TURN):
        with home.view() as view:
            is_stored = backfill.is_stored(view, subject, chunk)
        if is_stored:
            outcome.epochs["duplicate"] += len(chunk)
            continue
        scored = scored or score_recording(
            recording, scoring_of(home.settings, subject.site, subject)
        )
        with _turn(home, subject.key) as (change, subject):
            outcome.epochs += backfill.store(change, subject, chunk, scored)
