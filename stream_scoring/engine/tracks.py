"""What a pipeline gives: states on two tracks, from the flags, the wear detector and the scorer."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_scoring.epochs import State
from stream_scoring.operators import Bools, Floats, Ints

Codes = NDArray[np.int8]

# What the device says of an epoch, beside State.OFF_WRIST and State.MISSING.
UNFLAGGED, WORN = 0, 1


class TrackStates(NamedTuple):
    states: Codes  # (subjects, tracks, epochs)
    probabilities: Floats  # the same shape; NaN where there is none


class Provisionals(NamedTuple):
    tracks: TrackStates
    warming_up: Bools


class Finals(NamedTuple):
    """Columns `begin` to `end` of each subject's states have just become final.

    The other columns mean nothing.
    """

    tracks: TrackStates
    first_epoch: int  # column 0, counted from the first epoch of the call, so rarely positive
    begin: Ints
    end: Ints


def track_states(
    asleep: NDArray[np.floating],
    probabilities: NDArray[np.floating],
    off_wrist: Bools,
    flags: Codes,
) -> TrackStates:
    """The device's flag takes precedence, then the wear detector, then the scorer."""
    unscored = flags[:, None].copy()
    unscored[(off_wrist & (flags == UNFLAGGED))[:, None]] = State.OFF_WRIST
    scored = unscored <= WORN
    states = np.fmax(asleep, 0).astype(np.int8)
    np.copyto(states, unscored, where=~scored)
    if np.isnan(probabilities).all():
        return TrackStates(states, probabilities.astype(np.float64, copy=False))
    rounded = probabilities.astype(np.float32).astype(np.float64).round(3)
    return TrackStates(states, np.where(scored, rounded, np.nan))


def track_states_between(
    asleep: NDArray[np.floating],
    probabilities: NDArray[np.floating],
    off_wrist: Bools,
    flags: Codes,
    begin: Ints,
    end: Ints,
) -> TrackStates:
    """`track_states` of each subject's columns from `begin` to `end`: live, one in sixty."""
    if 8 * (end - begin).sum() > flags.size:
        return track_states(asleep.astype(np.float32), probabilities, off_wrist, flags)
    columns = np.arange(flags.shape[1])
    subject, column = np.nonzero((begin[:, None] <= columns) & (columns < end[:, None]))
    found = track_states(
        asleep[subject, :, column, None],
        probabilities[subject, :, column, None],
        off_wrist[subject, column, None],
        flags[subject, column, None],
    )
    tracks = TrackStates(np.zeros(asleep.shape, np.int8), np.zeros(asleep.shape))
    tracks.states[subject, :, column] = found.states[..., 0]
    tracks.probabilities[subject, :, column] = found.probabilities[..., 0]
    return tracks


def every_other(tracks: TrackStates, first: int) -> TrackStates:
    return TrackStates(tracks.states[..., first::2], tracks.probabilities[..., first::2])
