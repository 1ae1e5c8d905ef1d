"""Loads and saves subjects' streams, and caches them in memory between batches.

A stream has its checkpoint written every so many epochs. In between, the journal holds only its
offset, and a restart replays the stored epochs up to there. A cached stream is used only if its
offset matches the journal's. So a failed commit needs no undoing, and commands can change a stream
beside a running service.
"""

import secrets
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

import msgpack

from sleepward.runtime.context import Context, ReadTransaction, WriteTransaction, scoring_of
from storage.tables.epochs import read_epochs
from storage.tables.progress import (
    Progress,
    clear_offset,
    get_checkpoint,
    get_progress,
    progress_of,
    save_checkpoints,
)
from storage.tables.subjects import Subject
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.checkpoint import Offset, catch_up, checkpoint, offset_of, restore
from stream_scoring.engine.pending import Read
from stream_scoring.engine.stream import Stream

_GROUP_SUBJECTS = 1024  # bounds the memory of a batch
_MOST_RUNS_IN_AN_OFFSET = 8
_LONGEST_SAVE_SECONDS = 5
# Part of each stored offset, so that no two are equal, whichever process wrote them.
_serials = count(secrets.randbits(31))

_Behind = list[tuple[Stream, Offset, Read]]


@dataclass(slots=True)
class Loaded:
    subject: Subject
    progress: Progress
    stream: Stream
    # Jobs find their work in the table `progress`, which otherwise lags behind the log.
    must_save_progress: bool = False


class StreamCache:
    def __init__(self) -> None:
        self._streams: dict[int, tuple[bytes, Stream]] = {}

    def load(self, tx: ReadTransaction, subjects: Collection[Subject]) -> Iterator[list[Loaded]]:
        """In groups, which leave the cache until they are given to `save`."""
        group: list[Loaded] = []
        behind: _Behind = []
        scorings: dict[tuple[str | None, ...], Scoring] = {}
        stored = progress_of(tx.db, [subject.key for subject in subjects])
        for number, subject in enumerate(subjects, start=1):
            progress = stored.get(subject.key) or Progress(subject.key)
            offset, stream = self._streams.pop(subject.key, (None, None))
            choice = subject.site, subject.scorer, subject.rest_scorer
            if not (scoring := scorings.get(choice)):
                scoring = scorings[choice] = scoring_of(tx.settings, subject.site, subject)
            if stream is None or offset != progress.offset or stream.scoring is not scoring:
                stream, lagging = _restored(tx, subject, progress.offset)
                behind += lagging
            elif stream.pending.runs:
                stream.pending.read = partial(read_epochs, tx.db, subject.key)
            group.append(Loaded(subject, progress, stream))
            if number == len(subjects) or len(group) == _GROUP_SUBJECTS:
                catch_up(behind)
                yield group
                group, behind = [], []

    def save(self, tx: WriteTransaction, group: list[Loaded]) -> None:
        """Writes the checkpoints that are due, and sets each `progress.offset`.

        The caller stores all the new epochs in the same transaction.
        """
        checkpoints, pack = [], msgpack.Packer().pack
        for each in group:
            key, stream = each.subject.key, each.stream
            if stream.pending.in_memory or stream.pending.read:
                stream.pending.evict()
            offset = offset_of(stream)
            if not offset or stream.needs_checkpoint or len(offset.runs) > _MOST_RUNS_IN_AN_OFFSET:
                checkpoints.append((key, checkpoint(stream)))
                offset = offset_of(stream)
            each.progress.offset = None
            if offset:
                each.progress.offset = packed = pack((next(_serials), *offset))
                self._streams[key] = (packed, stream)
        save_checkpoints(tx.db, "streams", checkpoints)

    def checkpoint_all(self, context: Context) -> None:
        """Empties the cache. It stops early if that takes long."""
        streams, end = self._streams, time.monotonic() + _LONGEST_SAVE_SECONDS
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
    """The caller's own copy, from the journal. It is good for this transaction only."""
    progress = get_progress(tx.db, subject.key)
    stream, behind = _restored(tx, subject, progress.offset if progress else None)
    catch_up(behind)
    return stream


def save_stream(tx: WriteTransaction, subject: Subject, stream: Stream) -> None:
    save_checkpoints(tx.db, "streams", [(subject.key, checkpoint(stream))])
    clear_offset(tx.db, subject.key)


def _restored(
    tx: ReadTransaction, subject: Subject, offset: bytes | None
) -> tuple[Stream, _Behind]:
    """The stream at its checkpoint, and what `catch_up` needs to bring it to its offset."""
    scoring = scoring_of(tx.settings, subject.site, subject)
    saved = get_checkpoint(tx.db, "streams", subject.key)
    stream = restore(saved, scoring) if saved else Stream(scoring)
    stream.pending.read = read = partial(read_epochs, tx.db, subject.key)
    return stream, [(stream, Offset(*msgpack.unpackb(offset)[1:]), read)] if offset else []
