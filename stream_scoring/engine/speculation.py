"""Where the speculative cursor starts, and what it reads, to score epochs that lie past a hole."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence

from stream_scoring.engine.batching import MAX_EPOCHS_PER_CALL, Cursor, Scoring
from stream_scoring.engine.pending import Pending, Run
from stream_scoring.epochs import Epoch


def fork_before(
    time: int,
    pending: Pending,
    scoring: Scoring,
    cursors: Iterable[Cursor | None],
    device_changes: Sequence[int],
) -> Cursor:
    """A cursor for the pending epoch at `time`, no further back than its window reaches."""
    seconds = next(pending.parts(time, time + 1)).seconds
    earliest = time - scoring.history_epochs(seconds) * seconds
    device_since = max((at for at in device_changes if at <= time), default=-math.inf)
    for cursor in filter(None, cursors):
        if cursor.states and cursor.time > device_since and cursor.epoch_seconds == seconds:
            # Rounded, since a drifting clock may have left the cursor's grid.
            ahead = (time - cursor.time) / seconds
            if ahead > -1:
                return cursor._replace(time=max(time - max(0, round(ahead)) * seconds, earliest))
    blank = scoring.blank_cursor(time, seconds)
    window = _on_grid(pending, blank, int(max(earliest, device_since)), time + 1)
    return blank._replace(time=window[0].start)


def epochs_ahead(
    cursor: Cursor, fresh_times: list[int], pending: Pending, scoring: Scoring
) -> list[Epoch]:
    """Epochs from `cursor` up to the last fresh one that no long gap or other grid cuts off."""
    start, seconds = cursor[:2]
    limit = start + MAX_EPOCHS_PER_CALL * seconds
    reach, end = scoring.history_epochs(seconds) * seconds, start
    for time in fresh_times[bisect_left(fresh_times, start) : bisect_left(fresh_times, limit)]:
        if (time - start) % seconds or pending.in_memory[time].seconds != seconds:
            break
        if time - end > reach:
            break
        end = time + seconds
    # One window can be longer than a call, and then the first call holds no fresh epoch.
    end = end if end > start else limit
    return pending.on_grid(_on_grid(pending, cursor, start, end), range(start, end, seconds))


def _on_grid(pending: Pending, cursor: Cursor, start: int, end: int) -> list[Run]:
    time, seconds = cursor[:2]
    parts = pending.parts(start, end)
    return [run for run in parts if run.seconds == seconds and (run.start - time) % seconds == 0]
