"""A stream as bytes, and back.

A checkpoint is several kilobytes. Unless the stream `needs_checkpoint`, an older one will do, with
an `Offset` of a few bytes and the stored epochs.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import starmap
from typing import Any, NamedTuple

import msgpack

from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Cursor, Scoring
from stream_scoring.engine.pending import UNCHANGED, Pending, Read, Run
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import LONGEST_EPOCH, Epoch
from stream_scoring.errors import InputError

CHECKPOINT_VERSION = 2


class Offset(NamedTuple):
    """How far a stream has got since its checkpoint."""

    time: int  # of the ordered cursor; 0 before there is one
    watermark: Sequence[int]
    heard_at: float
    waiting_since: float | None = None
    runs: Sequence[Run] = ()  # the pending ones that start from `runs_from` on
    runs_from: int = 0


def checkpoint(stream: Stream) -> bytes:
    """Without the pending epochs that were evicted. Later offsets count from here."""
    pending = stream.pending
    stream.needs_checkpoint, pending.changed_from = False, UNCHANGED

    def cursor(value: Cursor | None) -> tuple[object, ...] | None:
        return value and (stream.scoring.signature(value.epoch_seconds), *value)

    return msgpack.packb(
        (
            CHECKPOINT_VERSION,
            cursor(stream.ordered),
            cursor(stream.speculative),
            (pending.runs, [*pending.in_memory.values()], [*pending.pinned.values()]),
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
    if version > CHECKPOINT_VERSION:
        raise InputError(f"checkpoint format {version} needs a newer Sleepward")
    ordered, speculative, pending, watermark, waiting_since, heard_at, after_history = fields[:7]
    warming, has_new_scorers, device_changes = fields[7:] or (None, False, ())
    stream = Stream(
        scoring,
        ordered=cursor(ordered),
        speculative=cursor(speculative),
        pending=_pending_of_format_1(pending) if version == 1 else _pending(*pending),
        watermark=_for_tracks(watermark, scoring),
        waiting_since=waiting_since,
        heard_at=heard_at,
        after_history=after_history,
        warming=cursor(warming),
        has_new_scorers=has_new_scorers,
        device_changes=list(device_changes),
    )
    if ordered and not stream.ordered:
        _make_cold(stream, ordered[1], ordered[2])
    return stream


def _pending(runs: Any, in_memory: Any, pinned: Any) -> Pending:
    pending = Pending(
        in_memory={epoch[0]: Epoch(*epoch) for epoch in in_memory},
        pinned={epoch[0]: Epoch(*epoch) for epoch in pinned},
    )
    pending.set_runs(list(starmap(Run, runs)))
    return pending


def _pending_of_format_1(saved: Any) -> Pending:
    """It lists each epoch with its arrival, and has no temperature."""
    pending = Pending()
    for arrived, *readings, features in saved:
        pending.add([epoch := Epoch(*readings)._replace(features=features)], arrived)
        if epoch.count is None:
            pending.pinned[epoch.time] = epoch
    return pending


def _make_cold(stream: Stream, time: int, epoch_seconds: int) -> None:
    stream.ordered = Cursor(time, epoch_seconds, ())
    stream.has_new_scorers = stream.needs_checkpoint = True


def offset_of(stream: Stream) -> Offset | None:
    """None once the tail is closed."""
    if stream.heard_at is None:
        return None
    time, pending = stream.ordered.time if stream.ordered else 0, stream.pending
    if not pending.runs:
        return Offset(time, stream.watermark, stream.heard_at, stream.waiting_since)
    changed = pending.runs_from(pending.changed_from), pending.changed_from
    return Offset(time, stream.watermark, stream.heard_at, stream.waiting_since, *changed)


def catch_up(behind: Iterable[tuple[Stream, Offset, Read]]) -> None:
    """Bring restored streams to their offsets. The replayed states were emitted before."""
    replays = [(each, offset, read, _replay_of(each)) for each, offset, read in behind]
    since = {
        replay: _epochs_since(stream, offset, read)
        for stream, offset, read, replay in replays
        if stream.ordered and not stream.is_cold and stream.ordered.time < offset.time
    }
    advance(since, 0, Timing(math.inf))
    for stream, offset, read, replay in replays:
        watermark = _for_tracks(offset.watermark, stream.scoring)
        if replay.ordered and (replay.ordered.time, replay.watermark) != (offset.time, watermark):
            # The scorers or their models have changed.
            last = read(offset.time - LONGEST_EPOCH, offset.time)
            seconds = last[-1].seconds if last else replay.ordered.epoch_seconds
            _make_cold(stream, offset.time, seconds)
            stream.speculative = None
        else:
            stream.ordered = replay.ordered
        stream.watermark, stream.heard_at = watermark, offset.heard_at
        stream.waiting_since = offset.waiting_since
        _catch_up_pending(stream, offset)


def _replay_of(stream: Stream) -> Stream:
    return Stream(stream.scoring, stream.ordered, watermark=list(stream.watermark))


def _epochs_since(stream: Stream, offset: Offset, read: Read) -> list[Epoch]:
    assert stream.ordered is not None
    (start, seconds, *_), pinned = stream.ordered, stream.pending.pinned
    # Late data on another grid lies between the stored epochs.
    on_grid = (epoch for epoch in read(start, offset.time) if (epoch.time - start) % seconds == 0)
    return [pinned.get(epoch.time, epoch) for epoch in on_grid]


def _catch_up_pending(stream: Stream, offset: Offset) -> None:
    pending, ordered = stream.pending, stream.ordered
    if ordered:
        pending.drop_before(ordered.time - ordered.epoch_seconds + 1)
    changed = list(starmap(Run, offset.runs))
    pending.set_runs([*pending.parts(0, offset.runs_from), *changed])
    pending.changed_from = offset.runs_from
    if stream.speculative and ordered and ordered.states:
        is_ahead = stream.speculative.time > ordered.time
        stream.speculative = stream.speculative if is_ahead else None


def _for_tracks(watermark: Sequence[int], scoring: Scoring) -> list[int]:
    # A stage track that is switched on begins where the sleep track has got to.
    return [*watermark, watermark[0]][: len(scoring.sources)]
