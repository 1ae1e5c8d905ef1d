"""From rows in any order to epochs on regular grids."""

from typing import NamedTuple

import numpy as np

from ingest.files.limits import MAX_EPOCHS
from stream_scoring.epochs import EPOCH_LENGTHS, jitter_tolerance, snap
from stream_scoring.errors import InputError
from stream_scoring.operators import Ints

LENGTH_RULE = "epochs must divide 60 s, or be 120 s"
# This many equal steps in a row show that the epoch length has changed, not that rows are missing.
_STEPS_THAT_SET_A_LENGTH = 20


class Layout(NamedTuple):
    """Every epoch from the first row to the last."""

    time: Ints
    seconds: Ints
    row: Ints  # -1 in a gap


def lay_out(times: Ints, epoch_seconds: int | None = None) -> Layout:
    """Keep the first row for each time, and snap jitter to the grid, as a live stream does."""
    distinct, rows = np.unique(times, return_index=True)
    steps = np.diff(distinct)
    lengths = np.full(len(rows), epoch_seconds) if epoch_seconds else _epoch_lengths(steps)
    if (steps // lengths[:-1]).sum() >= MAX_EPOCHS:
        raise InputError(f"spans more than the limit of {MAX_EPOCHS:,} epochs; is a date wrong?")
    if (lengths != lengths[0]).any() or (steps % lengths[0]).any():
        distinct, lengths, rows = _snapped(distinct, lengths, rows)

    # Each row is followed by as many missing epochs as fit before the next.
    sizes = np.append(np.maximum(np.diff(distinct) // lengths[:-1], 1), 1)
    firsts = np.cumsum(sizes) - sizes
    seconds = np.repeat(lengths, sizes)
    places = np.arange(len(seconds)) - np.repeat(firsts, sizes)
    row = np.full(len(seconds), -1)
    row[firsts] = rows
    return Layout(np.repeat(distinct, sizes) + places * seconds, seconds, row)


def _snapped(times: Ints, lengths: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
    kept: list[tuple[int, int, int]] = []
    for time, seconds, row in zip(times.tolist(), lengths.tolist(), rows.tolist(), strict=True):
        if kept:
            last, step, _ = kept[-1]
            if seconds == step and (on_grid := snap(time, last, step)) is not None:
                time = on_grid
            if time <= last or time + seconds <= last + step:
                continue
        kept.append((time, seconds, row))
    times, lengths, rows = np.array(kept).T
    return times, lengths, rows


def _epoch_lengths(steps: Ints) -> Ints:
    """Each row's epoch length: that of the last long run of equal steps, else the commonest."""
    if not len(steps):
        return np.array([60])
    allowed = np.array(EPOCH_LENGTHS)
    nearest = allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, steps)]
    tolerance = np.array([jitter_tolerance(seconds) for seconds in range(allowed[-1] + 1)])
    regular = np.where(np.abs(steps - nearest) <= tolerance[nearest], nearest, 0)
    if not regular.any() or (len(steps) > 10 and _is_another_length(steps, regular)):
        raise InputError(f"has rows {int(np.median(steps))} s apart; {LENGTH_RULE}")
    starts = np.flatnonzero(np.diff(regular, prepend=-1))
    sizes = np.diff(starts, append=len(regular))
    starts = starts[(sizes >= _STEPS_THAT_SET_A_LENGTH) & (regular[starts] > 0)]
    if not len(starts):
        return np.full(len(steps) + 1, np.bincount(regular[regular > 0]).argmax())
    run = np.searchsorted(starts, np.arange(len(steps) + 1), side="right") - 1
    lengths: Ints = regular[starts[np.maximum(run, 0)]]
    return lengths


def _is_another_length(steps: Ints, regular: Ints) -> bool:
    """Whether the usual step is an unsupported length, such as 50 s, and not jitter."""
    usual = np.bincount(regular[regular > 0]).argmax()
    near_misses = steps[regular == usual] - usual
    return bool(abs(near_misses.mean()) >= 1 or (regular > 0).mean() < 0.1)
