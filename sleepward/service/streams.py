"""Subjects' streams, between the journal and memory.

A stream that only moves straight on stays in memory. Its checkpoint is written every so many
epochs, and in between only its head, from which `catch_up` finds the rest in the stored epochs.
A copy in memory counts only while the journal holds its very head. So a failed commit needs no
undoing, and commands can change a stream beside a running service.
"""

import contextlib
import secrets
import sqlite3
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import count
from typing import NamedTuple

import msgpack

from sleepward.service.home import Change, Home, View, scoring_of
from storage.epochs import read_epochs
from storage.progress import Progress, get_checkpoint, get_progress, progress_of, save_checkpoints
from storage.subjects import Subject
from stream_scoring.checkpoint import (
    Head,
    Read,
    catch_up,
    checkpoint,
    head_of,
    only_followed,
    restore,
)
from stream_scoring.events import Update
from stream_scoring.stream import Stream

EPOCHS_PER_CHECKPOINT = 16
# They bound the memory of a batch.
_GROUP_SUBJECTS, _GROUP_EPOCHS = 1024, 50_000
_LONGEST_SAVE_SECONDS = 5
# No two heads are the same, whichever process wrote them.
_serials = count(secrets.randbits(31))


class Taken(NamedTuple):
    subject: Subject
    progress: Progress
    stream: Stream


def load_stream(view: View, subject: Subject) -> Stream:
    """A copy of its own for the caller."""
    progress = get_progress(view.db, subject.key)
    stream, behind = _restored(view, subject, progress.head if progress else None)
    catch_up(behind)
    return stream


def save_stream(change: Change, subject: Subject, stream: Stream) -> None:
    save_checkpoints(change.db, "streams", [(subject.key, checkpoint(stream))])


def take_streams(change: Change, subjects: Collection[Subject]) -> Iterator[list[Taken]]:
    """In groups. Give each group to `put_back`."""
    group: list[Taken] = []
    behind: list[tuple[Stream, Head, Read]] = []
    pending, stored = 0, progress_of(change.db, [subject.key for subject in subjects])
    for subject in subjects:
        progress = stored.get(subject.key) or Progress(subject.key)
        head, stream = change.kept.pop(subject.key, (None, None))
        scoring = scoring_of(change.settings, subject.site, subject)
        if stream is None or head != progress.head or stream.scoring is not scoring:
            stream, lagging = _restored(change, subject, progress.head)
            behind += lagging
            pending += len(stream.pending)
        group.append(Taken(subject, progress, stream))
        if len(group) == _GROUP_SUBJECTS or pending >= _GROUP_EPOCHS:
            catch_up(behind)
            yield group
            group, behind, pending = [], [], 0
    if group:
        catch_up(behind)
        yield group


def put_back(
    change: Change,
    group: Iterable[Taken],
    before: Mapping[Stream, Head | None],
    updates: Mapping[Stream, Update],
) -> None:
    """Sets each `progress.head`. `before` has the heads since which no stored epoch has changed."""
    checkpoints, pack = [], msgpack.Packer().pack
    for subject, progress, stream in group:
        old, new = before.get(stream), head_of(stream)
        if not (old and new and _can_wait(subject, stream, old, updates[stream])):
            checkpoints.append((subject.key, checkpoint(stream)))
        progress.head = None
        if new:
            progress.head = head = pack((next(_serials), *new))
            change.kept[subject.key] = (head, stream)
    save_checkpoints(change.db, "streams", checkpoints)


def _can_wait(subject: Subject, stream: Stream, before: Head, update: Update) -> bool:
    assert stream.ordered is not None
    # Each subject has its own moment, or everyone's checkpoints would come in the same minute.
    number = before.time // stream.ordered.epoch_seconds + subject.key
    passed = number % EPOCHS_PER_CHECKPOINT + len(update.provisionals)
    return passed < EPOCHS_PER_CHECKPOINT and only_followed(before, update)


def _restored(
    view: View, subject: Subject, head: bytes | None
) -> tuple[Stream, list[tuple[Stream, Head, Read]]]:
    """The stream at its checkpoint, and what `catch_up` must be given for it."""
    scoring = scoring_of(view.settings, subject.site, subject)
    saved = get_checkpoint(view.db, "streams", subject.key)
    if saved is None:
        return Stream(scoring), []
    read = partial(read_epochs, view.db, subject.key)
    stream = restore(saved, scoring, read)
    return stream, [(stream, Head(*msgpack.unpackb(head)[1:]), read)] if head else []


def save_kept(home: Home) -> None:
    """At a clean stop, so that the next start has nothing to play again. It may be left undone."""
    end = time.monotonic() + _LONGEST_SAVE_SECONDS
    with contextlib.suppress(sqlite3.Error):
        while home.kept and time.monotonic() < end:
            with home.change() as change:
                kept = [
                    change.kept.popitem() for _ in range(min(len(change.kept), _GROUP_SUBJECTS))
                ]
                stored = progress_of(change.db, [key for key, _ in kept])
                checkpoints = [
                    (key, checkpoint(stream))
                    for key, (head, stream) in kept
                    if key in stored and stored[key].head == head
                ]
                save_checkpoints(change.db, "streams", checkpoints)
