"""A stream as bytes, and back.

A checkpoint is several kilobytes. While epochs simply follow one another, an older one will do,
with an `Offset` of a few bytes and the epochs since.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import msgpack

from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Cursor, Scoring
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Pending, Stream, Timing
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError

CHECKPOINT_VERSION = 1
# Enough for a scorer to relearn a person's scale and habits.
REWIND_SECONDS = 7 * 86_400

Read = Callable[[int, int], Sequence[Epoch]]


class Offset(NamedTuple):
    """How far a stream has got since its checkpoint."""

    time: int
    watermark: Sequence[int]
    heard_at: float


def checkpoint(stream: Stream) -> bytes:
    def cursor(value: Cursor | None) -> tuple[object, ...] | None:
        return value and (stream.scoring.signature(value.epoch_seconds), *value)

    return msgpack.packb(
        (
            CHECKPOINT_VERSION,
            cursor(stream.ordered),
            cursor(stream.speculative),
            [(arrived, *epoch) for _, epoch, arrived in stream.pending],
            stream.watermark,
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
    ordered, speculative, pending, watermark, waiting_since, heard_at, after_history = fields
    stream = Stream(
        scoring,
        ordered=ordered and Cursor(*ordered[1:]),
        speculative=Cursor(*speculative[1:])
        if speculative and speculative[0] == scoring.signature(speculative[2])
        else None,
        pending=[Pending(epoch[0], Epoch(*epoch), arrived) for arrived, *epoch in pending],
        watermark=_for_tracks(watermark, scoring),
        waiting_since=waiting_since,
        heard_at=heard_at,
        after_history=after_history,
    )
    if stream.ordered and ordered[0] != scoring.signature(stream.ordered.epoch_seconds):
        if read is None:
            raise InputError("the checkpoint was made with other scorers")
        stream.rewind(read(stream.ordered.time - REWIND_SECONDS, stream.ordered.time))
    return stream


def offset_of(stream: Stream) -> Offset | None:
    """None if anything is pending, or the tail is closed."""
    if stream.pending or stream.after_history or not stream.ordered or stream.heard_at is None:
        return None
    return Offset(stream.ordered.time, tuple(stream.watermark), stream.heard_at)


def is_replayable(before: Offset, update: Update) -> bool:
    """Whether all that happened since `before` can be replayed from the stored epochs."""
    time = before.time
    for epoch, *_ in update.provisionals:
        # Features are stored with less precision than they came with.
        if epoch.time != time or epoch.features:
            return False
        time += epoch.seconds
    return True


def catch_up(behind: Iterable[tuple[Stream, Offset, Read]]) -> None:
    """Bring restored streams to their offsets. The replayed states were emitted before."""
    behind = list(behind)
    since = {
        stream: read(stream.ordered.time, offset.time)
        for stream, offset, read in behind
        if stream.ordered and not stream.pending
    }
    advance(since, 0, Timing(math.inf))
    for stream, offset, read in behind:
        assert stream.ordered is not None
        watermark = _for_tracks(offset.watermark, stream.scoring)
        if stream.pending or (stream.ordered.time, stream.watermark) != (
            offset.time,
            watermark,
        ):
            # The scorers or their models have changed, so they warm up as in `restore`.
            recent = read(offset.time - REWIND_SECONDS, offset.time)
            seconds = recent[-1].seconds if recent else stream.ordered.epoch_seconds
            stream.ordered, stream.pending = Cursor(offset.time, seconds, ()), []
            stream.rewind(recent)
        stream.watermark, stream.heard_at = watermark, offset.heard_at
        stream.waiting_since = None


def _for_tracks(watermark: Sequence[int], scoring: Scoring) -> list[int]:
    # A stage track that is switched on begins where the sleep track has got to.
    return [*watermark, watermark[0]][: len(scoring.sources)]
