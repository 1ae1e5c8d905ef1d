"""Subjects' streams, between the journal and memory.

A stream that only moves straight on stays in memory. Its checkpoint is written every so many
epochs, and in between only its head, from which `catch_up` finds the rest in the stored epochs.
A copy in memory counts only while the journal holds its very head. So a failed commit needs no
undoing, and commands can change a stream beside a running service.
"""

import contextlib
import secrets
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import count
from typing import NamedTuple

import msgpack

from sleepward.runtime.context import Context, ReadTransaction, WriteTransaction, scoring_of
from storage.journal import JOURNAL_ERRORS
from storage.tables.epochs import read_epochs
from storage.tables.progress import (
    Progress,
    get_checkpoint,
    get_progress,
    progress_of,
    save_checkpoints,
)
from storage.tables.subjects import Subject
from stream_scoring.engine.checkpoint import (
    Offset,
    Read,
    catch_up,
    checkpoint,
    offset_of,
    only_followed,
    restore,
)
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Stream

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


def load_stream(tx: ReadTransaction, subject: Subject) -> Stream:
    """A copy of its own for the caller."""
    progress = get_progress(tx.db, subject.key)
    stream, behind = _restored(tx, subject, progress.offset if progress else None)
    catch_up(behind)
    return stream


def save_stream(tx: WriteTransaction, subject: Subject, stream: Stream) -> None:
    save_checkpoints(tx.db, "streams", [(subject.key, checkpoint(stream))])


def take_streams(tx: WriteTransaction, subjects: Collection[Subject]) -> Iterator[list[Taken]]:
    """In groups. Give each group to `put_back`."""
    group: list[Taken] = []
    behind: list[tuple[Stream, Offset, Read]] = []
    pending, stored = 0, progress_of(tx.db, [subject.key for subject in subjects])
    for subject in subjects:
        progress = stored.get(subject.key) or Progress(subject.key)
        offset, stream = tx.kept.pop(subject.key, (None, None))
        scoring = scoring_of(tx.settings, subject.site, subject)
        if stream is None or offset != progress.offset or stream.scoring is not scoring:
            stream, lagging = _restored(tx, subject, progress.offset)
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
    tx: WriteTransaction,
    group: Iterable[Taken],
    before: Mapping[Stream, Offset | None],
    updates: Mapping[Stream, Update],
) -> None:
    """Sets each `progress.offset`."""
    checkpoints, pack = [], msgpack.Packer().pack
    for subject, progress, stream in group:
        old, new = before.get(stream), offset_of(stream)
        if not (old and new and _can_wait(subject, stream, old, updates[stream])):
            checkpoints.append((subject.key, checkpoint(stream)))
        progress.offset = None
        if new:
            progress.offset = offset = pack((next(_serials), *new))
            tx.kept[subject.key] = (offset, stream)
    save_checkpoints(tx.db, "streams", checkpoints)


def _can_wait(subject: Subject, stream: Stream, before: Offset, update: Update) -> bool:
    assert stream.ordered is not None
    # Each subject has its own moment, or everyone's checkpoints would come in the same minute.
    number = before.time // stream.ordered.epoch_seconds + subject.key
    passed = number % EPOCHS_PER_CHECKPOINT + len(update.provisionals)
    return passed < EPOCHS_PER_CHECKPOINT and only_followed(before, update)


def _restored(
    tx: ReadTransaction, subject: Subject, offset: bytes | None
) -> tuple[Stream, list[tuple[Stream, Offset, Read]]]:
    """The stream at its checkpoint, and what `catch_up` must be given for it."""
    scoring = scoring_of(tx.settings, subject.site, subject)
    saved = get_checkpoint(tx.db, "streams", subject.key)
    if saved is None:
        return Stream(scoring), []
    read = partial(read_epochs, tx.db, subject.key)
    stream = restore(saved, scoring, read)
    return stream, [(stream, Offset(*msgpack.unpackb(offset)[1:]), read)] if offset else []


def checkpoint_cached(context: Context) -> None:
    """At a clean stop, so that the next start has nothing to play again. It may be left undone."""
    end = time.monotonic() + _LONGEST_SAVE_SECONDS
    with contextlib.suppress(*JOURNAL_ERRORS):
        while context.kept and time.monotonic() < end:
            with context.write() as tx:
                kept = [tx.kept.popitem() for _ in range(min(len(tx.kept), _GROUP_SUBJECTS))]
                stored = progress_of(tx.db, [key for key, _ in kept])
                checkpoints = [
                    (key, checkpoint(stream))
                    for key, (offset, stream) in kept
                    if key in stored and stored[key].offset == offset
                ]
                save_checkpoints(tx.db, "streams", checkpoints)
