"""Where a new epoch lies among those that a stream already has."""

from collections.abc import Iterable

from stream_scoring.engine.batching import Cursor
from stream_scoring.engine.pending import Pending, Slot
from stream_scoring.epochs import Epoch, snap


def snapped(epoch: Epoch, pending: Pending, ordered: Cursor | None) -> Epoch:
    """Moved onto the grid of a neighbour, if it is only jitter away from that."""
    grids = (*pending.neighbours(epoch.time), ordered and ordered[:2])
    for grid_time, seconds in filter(None, grids):
        time = snap(epoch.time, grid_time, seconds) if seconds == epoch.seconds else None
        if time is not None:
            return epoch if time == epoch.time else epoch._replace(time=time)
    return epoch


def is_taken(
    epoch: Epoch, neighbours: Iterable[Slot | None], ordered: Cursor | None, watermark: list[int]
) -> bool:
    """Whether it lies behind the ordered cursor, or inside or around a pending epoch."""
    start, end = epoch.time, epoch.time + epoch.seconds
    if ordered:
        time, seconds = ordered[:2]
        if start <= time - seconds or end <= max(time, *watermark):
            return True
    slots = filter(None, neighbours)
    return any((start - time) * (end - time - seconds) <= 0 for time, seconds in slots)
