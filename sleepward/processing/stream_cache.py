"""Loads and saves subjects' streams, and caches them in memory between batches.

A stream that only moves straight on has its checkpoint written every so many epochs. In between,
the journal holds only its offset, and a restart replays the stored epochs up to there. A cached
stream is used only if its offset matches the journal's. So a failed commit needs no undoing, and
commands can change a stream beside a running service.
"""

import contextlib
import secrets
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count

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
    catch_up,
    checkpoint,
    is_replayable,
    offset_of,
    restore,
)
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Stream
from stream_scoring.engine.warm_up import Read

EPOCHS_PER_CHECKPOINT = 16
# They bound the memory of a batch.
_GROUP_SUBJECTS, _GROUP_EPOCHS = 1024, 50_000
_LONGEST_SAVE_SECONDS = 5
# Part of each stored offset, so that no two are equal, whichever process wrote them.
_serials = count(secrets.randbits(31))

_Behind = list[tuple[Stream, Offset, Read]]


@dataclass(slots=True)
class Loaded:
    subject: Subject
    progress: Progress
    stream: Stream
    offset: Offset | None = None  # when it was loaded; None forces a checkpoint


class StreamCache:
    def __init__(self) -> None:
        self._streams: dict[int, tuple[bytes, Stream]] = {}

    def load(self, tx: ReadTransaction, subjects: Collection[Subject]) -> Iterator[list[Loaded]]:
        """In groups, which leave the cache until they are given to `save`."""
        group: list[Loaded] = []
        behind: _Behind = []
        pending, stored = 0, progress_of(tx.db, [subject.key for subject in subjects])
        for number, subject in enumerate(subjects, start=1):
            progress = stored.get(subject.key) or Progress(subject.key)
            offset, stream = self._streams.pop(subject.key, (None, None))
            scoring = scoring_of(tx.settings, subject.site, subject)
            if stream is None or offset != progress.offset or stream.scoring is not scoring:
                stream, lagging = _restored(tx, subject, progress.offset)
                behind += lagging
                pending += len(stream.pending)
            group.append(Loaded(subject, progress, stream))
            if number == len(subjects) or len(group) == _GROUP_SUBJECTS or pending >= _GROUP_EPOCHS:
                catch_up(behind)
                for each in group:
                    each.offset = offset_of(each.stream)
                yield group
                group, behind, pending = [], [], 0

    def save(
        self, tx: WriteTransaction, group: list[Loaded], updates: Mapping[Stream, Update]
    ) -> None:
        """Writes the checkpoints that are due, and sets each `progress.offset`."""
        checkpoints, pack = [], msgpack.Packer().pack
        for each in group:
            key, offset = each.subject.key, offset_of(each.stream)
            if not offset or _is_checkpoint_due(each, updates[each.stream]):
                checkpoints.append((key, checkpoint(each.stream)))
            each.progress.offset = None
            if offset:
                each.progress.offset = packed = pack((next(_serials), *offset))
                self._streams[key] = (packed, each.stream)
        save_checkpoints(tx.db, "streams", checkpoints)

    def checkpoint_all(self, context: Context) -> None:
        """At a clean stop, so that the next start has nothing to replay. It may stop early."""
        streams, end = self._streams, time.monotonic() + _LONGEST_SAVE_SECONDS
        with contextlib.suppress(*JOURNAL_ERRORS):
            while streams and time.monotonic() < end:
                with context.write() as tx:
                    cached = [streams.popitem() for _ in range(min(len(streams), _GROUP_SUBJECTS))]
                    stored = progress_of(tx.db, [key for key, _ in cached])
                    checkpoints = [
                        (key, checkpoint(stream))
                        for key, (offset, stream) in cached
                        if key in stored and stored[key].offset == offset
                    ]
                    save_checkpoints(tx.db, "streams", checkpoints)


def load_stream(tx: ReadTransaction, subject: Subject) -> Stream:
    """The caller's own copy, from the journal."""
    progress = get_progress(tx.db, subject.key)
    stream, behind = _restored(tx, subject, progress.offset if progress else None)
    catch_up(behind)
    return stream


def save_stream(tx: WriteTransaction, subject: Subject, stream: Stream) -> None:
    save_checkpoints(tx.db, "streams", [(subject.key, checkpoint(stream))])


def _is_checkpoint_due(loaded: Loaded, update: Update) -> bool:
    if not (loaded.offset and loaded.stream.ordered):
        return True
    # Staggered by subject, or everyone's checkpoints would come in the same minute.
    number = loaded.offset.time // loaded.stream.ordered.epoch_seconds + loaded.subject.key
    passed = number % EPOCHS_PER_CHECKPOINT + len(update.provisionals)
    return passed >= EPOCHS_PER_CHECKPOINT or not is_replayable(loaded.offset, update)


def _restored(
    tx: ReadTransaction, subject: Subject, offset: bytes | None
) -> tuple[Stream, _Behind]:
    """The stream at its checkpoint, and what `catch_up` needs to bring it to its offset."""
    scoring = scoring_of(tx.settings, subject.site, subject)
    saved = get_checkpoint(tx.db, "streams", subject.key)
    if saved is None:
        return Stream(scoring), []
    read = partial(read_epochs, tx.db, subject.key)
    stream = restore(saved, scoring)
    return stream, [(stream, Offset(*msgpack.unpackb(offset)[1:]), read)] if offset else []
