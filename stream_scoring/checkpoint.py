"""A stream as bytes, and back.

A checkpoint is several kilobytes. While epochs simply follow one another, an older one will do,
with a `Head` of a few bytes and the epochs since.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import msgpack

from stream_scoring.batching import Cursor, Scoring
from stream_scoring.engine import advance
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError
from stream_scoring.events import Update
from stream_scoring.stream import Pending, Stream, Timing

CHECKPOINT_VERSION = 1
# Enough for a scorer to relearn a person's scale and habits.
REWIND_SECONDS = 7 * 86_400

Read = Callable[[int, int], Sequence[Epoch]]


class Head(NamedTuple):
    """How far a stream has got since its checkpoint."""

    time: int
    final_through: Sequence[int]
    heard_at: float


def checkpoint(stream: Stream) -> bytes:
    def cursor(value: Cursor | None) -> tuple[object, ...] | None:
        return value and (stream.scoring.signature(value.epoch_seconds), *value)

    return msgpack.packb(
        (
            CHECKPOINT_VERSION,
            cursor(stream.ordered),
            cursor(stream.scout),
            [(arrived, *epoch) for _, epoch, arrived in stream.pending],
            stream.final_through,
            stream.waiting_since,
            stream.heard_at,
            stream.after_history,
        )
    )


def restore(data: bytes, scoring: Scoring, read: Read | None = None) -> Stream:
    """The stream that was saved.

    If it was saved under other scorers, they are warmed up on the epochs that `read(start, end)`
    returns, and take over from the first epoch without a final.
    """
    version, *fields = msgpack.unpackb(data, use_list=False)
    if version != CHECKPOINT_VERSION:
        raise InputError(f"checkpoint format {version} needs a newer Sleepward")
    ordered, scout, pending, final_through, waiting_since, heard_at, after_history = fields
    stream = Stream(
        scoring,
        ordered=ordered and Cursor(*ordered[1:]),
        scout=Cursor(*scout[1:]) if scout and scout[0] == scoring.signature(scout[2]) else None,
        pending=[Pending(epoch[0], Epoch(*epoch), arrived) for arrived, *epoch in pending],
        final_through=_for_tracks(final_through, scoring),
        waiting_since=waiting_since,
        heard_at=heard_at,
        after_history=after_history,
    )
    if stream.ordered and ordered[0] != scoring.signature(stream.ordered.epoch_seconds):
        if read is None:
            raise InputError("the checkpoint was made with other scorers")
        stream.rewind(read(stream.ordered.time - REWIND_SECONDS, stream.ordered.time))
    return stream


def head_of(stream: Stream) -> Head | None:
    """None if anything is pending, or the tail is closed."""
    if stream.pending or stream.after_history or not stream.ordered or stream.heard_at is None:
        return None
    return Head(stream.ordered.time, tuple(stream.final_through), stream.heard_at)


def only_followed(before: Head, update: Update) -> bool:
    """Whether all that happened since `before` can be played again from the stored epochs."""
    time = before.time
    for epoch, *_ in update.provisionals:
        # Features are stored with less precision than they came with.
        if epoch.time != time or epoch.features:
            return False
        time += epoch.seconds
    return True


def catch_up(behind: Iterable[tuple[Stream, Head, Read]]) -> None:
    """Bring restored streams to their heads. The states on the way were emitted before."""
    behind = list(behind)
    since = {
        stream: read(stream.ordered.time, head.time)
        for stream, head, read in behind
        if stream.ordered and not stream.pending
    }
    advance(since, 0, Timing(math.inf))
    for stream, head, read in behind:
        assert stream.ordered is not None
        final_through = _for_tracks(head.final_through, stream.scoring)
        if stream.pending or (stream.ordered.time, stream.final_through) != (
            head.time,
            final_through,
        ):
            # The scorers or their models have changed, so they warm up as in `restore`.
            recent = read(head.time - REWIND_SECONDS, head.time)
            seconds = recent[-1].seconds if recent else stream.ordered.epoch_seconds
            stream.ordered, stream.pending = Cursor(head.time, seconds, ()), []
            stream.rewind(recent)
        stream.final_through, stream.heard_at = final_through, head.heard_at
        stream.waiting_since = None


def _for_tracks(final_through: Sequence[int], scoring: Scoring) -> list[int]:
    # A stage track that is switched on begins where the sleep track has got to.
    return [*final_through, final_through[0]][: len(scoring.sources)]
