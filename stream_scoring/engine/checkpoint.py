"""A stream as bytes, and back.

A checkpoint is several kilobytes. While epochs simply follow one another, an older one will do,
with an `Offset` of a few bytes and the epochs since.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgpack

from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Cursor, Scoring
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Pending, Stream, Timing
from stream_scoring.engine.warm_up import Read
from stream_scoring.epochs import EPOCH_LENGTHS, Epoch
from stream_scoring.errors import InputError

CHECKPOINT_VERSION = 1
_FIELDS_WITHOUT_TEMPERATURE = 8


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
            cursor(stream.warming),
            stream.has_new_scorers,
            stream.device_changes,
        )
    )


def restore(data: bytes, scoring: Scoring) -> Stream:
    """The stream that was saved. If that was under other scorers, it is cold."""

    def cursor(saved: Any) -> Cursor | None:
        return Cursor(*saved[1:]) if saved and saved[0] == scoring.signature(saved[2]) else None

    version, *fields = msgpack.unpackb(data, use_list=False)
    if version != CHECKPOINT_VERSION:
        raise InputError(f"checkpoint format {version} needs a newer Sleepward")
    ordered, speculative, pending, watermark, waiting_since, heard_at, after_history = fields[:7]
    warming, has_new_scorers, device_changes = fields[7:] or (None, False, ())
    stream = Stream(
        scoring,
        ordered=cursor(ordered),
        speculative=cursor(speculative),
        pending=[Pending(epoch[0], _epoch(epoch), arrived) for arrived, *epoch in pending],
        watermark=_for_tracks(watermark, scoring),
        waiting_since=waiting_since,
        heard_at=heard_at,
        after_history=after_history,
        warming=cursor(warming),
        has_new_scorers=has_new_scorers,
        device_changes=list(device_changes),
    )
    if ordered and not stream.ordered:
        stream.ordered, stream.has_new_scorers = Cursor(ordered[1], ordered[2], ()), True
    return stream


def _epoch(fields: list[Any]) -> Epoch:
    if len(fields) == _FIELDS_WITHOUT_TEMPERATURE:  # as the first release wrote them
        fields.insert(Epoch._fields.index("temperature"), None)
    return Epoch(*fields)


def offset_of(stream: Stream) -> Offset | None:
    """None if anything is pending or still to be done, or the tail is closed."""
    if stream.pending or stream.after_history or not stream.ordered or stream.heard_at is None:
        return None
    if stream.is_cold or stream.device_changes:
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
        if stream.ordered and not stream.is_cold
    }
    advance(since, 0, Timing(math.inf))
    for stream, offset, read in behind:
        assert stream.ordered is not None
        watermark = _for_tracks(offset.watermark, stream.scoring)
        if stream.is_cold or (stream.ordered.time, stream.watermark) != (offset.time, watermark):
            # The scorers or their models have changed.
            last = read(offset.time - max(EPOCH_LENGTHS), offset.time)
            seconds = last[-1].seconds if last else stream.ordered.epoch_seconds
            stream.ordered, stream.pending = Cursor(offset.time, seconds, ()), []
            stream.speculative, stream.has_new_scorers = None, True
        stream.watermark, stream.heard_at = watermark, offset.heard_at
        stream.waiting_since = None


def _for_tracks(watermark: Sequence[int], scoring: Scoring) -> list[int]:
    # A stage track that is switched on begins where the sleep track has got to.
    return [*watermark, watermark[0]][: len(scoring.sources)]
