"""From rows in any order to epochs on regular grids."""

import numpy as np

from stream_scoring.epochs import EPOCH_LENGTHS, jitter_tolerance, snap
from stream_scoring.errors import InputError
from stream_scoring.stages import Ints

MAX_EPOCHS = 10_000_000
# This many equal steps in a row show that the epoch length has changed, not that rows are missing.
_STEPS_THAT_SET_A_LENGTH = 20


def lay_out(times: Ints) -> list[tuple[int, int, int | None]]:
    """(time, epoch length, row) for every epoch from the first row to the last.

    The row is None in a gap. Of rows with one time the first stands, and jitter is snapped, as
    in a live stream.
    """
    distinct, rows = np.unique(times, return_index=True)
    lengths = _epoch_lengths(np.diff(distinct))
    if (np.diff(distinct) // lengths[:-1]).sum() > MAX_EPOCHS:
        raise InputError(f"spans more than the limit of {MAX_EPOCHS:,} epochs; is a date wrong?")
    epochs: list[tuple[int, int, int | None]] = []
    for time, seconds, row in zip(distinct.tolist(), lengths.tolist(), rows.tolist(), strict=True):
        if epochs:
            last, step, _ = epochs[-1]
            if seconds == step and time != last + step:
                time = snap(time, last, step) or time
            if time <= last or time + seconds <= last + step:
                continue
            epochs.extend((gap, step, None) for gap in range(last + step, time - step + 1, step))
        epochs.append((time, seconds, row))
    return epochs


def _epoch_lengths(steps: Ints) -> Ints:
    """Each row's epoch length: that of the last long run of equal steps, else the commonest."""
    if not len(steps):
        return np.array([60])
    allowed = np.array(EPOCH_LENGTHS)
    nearest = allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, steps)]
    tolerance = np.array([jitter_tolerance(seconds) for seconds in range(allowed[-1] + 1)])
    regular = np.where(np.abs(steps - nearest) <= tolerance[nearest], nearest, 0)
    if not regular.any() or (len(steps) > 10 and _is_another_length(steps, regular)):
        raise InputError(
            f"has rows {int(np.median(steps))} s apart; epochs must divide 60 s, or be 120 s"
        )
    starts = np.flatnonzero(np.diff(regular, prepend=-1))
    sizes = np.diff(starts, append=len(regular))
    starts = starts[(sizes >= _STEPS_THAT_SET_A_LENGTH) & (regular[starts] > 0)]
    if not len(starts):
        return np.full(len(steps) + 1, np.bincount(regular[regular > 0]).argmax())
    run = np.searchsorted(starts, np.arange(len(steps) + 1), side="right") - 1
    lengths: Ints = regular[starts[np.maximum(run, 0)]]
    return lengths


def _is_another_length(steps: Ints, regular: Ints) -> bool:
    """Whether the usual step only passes for a jittery epoch length, as 50 s does."""
    near_misses = steps[regular > 0] - regular[regular > 0]
    return bool(abs(near_misses.mean()) >= 1 or (regular > 0).mean() < 0.1)
