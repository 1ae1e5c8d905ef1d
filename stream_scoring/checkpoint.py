"""A stream as bytes, and back."""

from collections.abc import Callable, Sequence

import msgpack

from stream_scoring.batching import Cursor, Scoring
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError
from stream_scoring.stream import Pending, Stream

CHECKPOINT_VERSION = 1
# Enough for a scorer to relearn a person's scale and habits.
REWIND_SECONDS = 7 * 86_400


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


def restore(
    data: bytes, scoring: Scoring, read: Callable[[int, int], Sequence[Epoch]] | None = None
) -> Stream:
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
        # A stage track that is switched on begins where the sleep track has got to.
        final_through=[*final_through, final_through[0]][: len(scoring.sources)],
        waiting_since=waiting_since,
        heard_at=heard_at,
        after_history=after_history,
    )
    if stream.ordered and ordered[0] != scoring.signature(stream.ordered.epoch_seconds):
        if read is None:
            raise InputError("the checkpoint was made with other scorers")
        stream.rewind(read(stream.ordered.time - REWIND_SECONDS, stream.ordered.time))
    return stream
