"""A recording held in arrays, scored by the live pipeline without an object for each epoch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from stream_scoring.engine.columns import channel_of, field_of, flags_of
from stream_scoring.engine.pipeline import WORN, Codes, Finals, Pipeline
from stream_scoring.epochs import State
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, Ints, Records

# A block's windows hold about this many numbers.
_BLOCK_VALUES = 2**18
_SHORTEST_BLOCK = 2048


@dataclass(frozen=True)
class EpochArrays:
    """Consecutive epochs of one length. NaN is missing."""

    start: int  # Unix seconds
    epoch_seconds: int
    counts: Floats
    flags: Codes  # `UNFLAGGED`, `WORN`, `State.OFF_WRIST` or `State.MISSING`
    channels: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of_counts(cls, counts: Floats, epoch_seconds: int, start: int) -> Self:
        """From a device that has no off-wrist flag."""
        return cls(start, epoch_seconds, counts, flags_of(counts, np.full(len(counts), np.nan)))

    @classmethod
    def of(cls, recording: Recording, channels: Sequence[str] = ()) -> Self:
        epochs, counts = recording.epochs, on_grid(recording, recording.count)
        if len({epoch.seconds for epoch in epochs}) > 1:
            raise InputError("the epoch length changes within a recording; split it there")
        flags = flags_of(counts, on_grid(recording, field_of(epochs, "off_wrist")))
        further = {name: on_grid(recording, channel_of(epochs, name)) for name in channels}
        return cls(epochs[0].time, epochs[0].seconds, counts, flags, further)

    @property
    def worn_counts(self) -> Floats:
        return np.where(self.flags > WORN, np.nan, self.counts)


def on_grid(recording: Recording, values: Floats) -> Floats:
    """A value for each epoch, laid out as `EpochArrays.of` does: with NaN in the time between."""
    places = (recording.time - recording.time[0]) // recording.epochs[0].seconds
    grid = np.full(places[-1] + 1, np.nan)
    grid[places] = values
    return grid


def final_states(pipeline: Pipeline, epochs: EpochArrays) -> Codes:
    """`State` numbers (sleep and rest, epochs). The end of the arrays closes the recording."""
    state, states = _blank(pipeline, epochs)
    for at, block in _blocks(pipeline, epochs, len(epochs.counts) + pipeline.lookahead_epochs):
        _place(pipeline.advance_finals(state, *block), at, states)
    return states


def provisional_states(pipeline: Pipeline, epochs: EpochArrays) -> Codes:
    state, states = _blank(pipeline, epochs)
    for at, block in _blocks(pipeline, epochs, len(epochs.counts)):
        (tracks, _), _ = pipeline.advance(state, *block, finals=False)
        states[:, at : at + tracks.states.shape[-1]] = tracks.states[0]
    return states


def both_states(pipeline: Pipeline, epochs: EpochArrays) -> tuple[Codes, Codes]:
    """The provisional and the final states, for less work than each alone."""
    state, final = _blank(pipeline, epochs)
    provisional = []
    for at, block in _blocks(pipeline, epochs, len(epochs.counts) + pipeline.lookahead_epochs):
        (tracks, _), finals = pipeline.advance(state, *block, finals=True)
        provisional.append(tracks.states[0])
        _place(finals, at, final)
    return np.concatenate(provisional, axis=-1)[:, : len(epochs.counts)], final


def _blank(pipeline: Pipeline, epochs: EpochArrays) -> tuple[Records, Codes]:
    state = np.frombuffer(bytearray(pipeline.blank_state), pipeline.state_dtype)
    return state, np.empty((2, len(epochs.counts)), np.int8)


def _place(finals: Finals | None, at: int, states: Codes) -> None:
    if finals:
        origin = at + finals.first_epoch
        begin = max(origin + int(finals.begin[0]), 0)
        end = min(origin + int(finals.end[0]), states.shape[-1])
        if begin < end:
            states[:, begin:end] = finals.tracks.states[0, :, begin - origin : end - origin]


def _blocks(
    pipeline: Pipeline, epochs: EpochArrays, size: int
) -> Iterator[tuple[int, tuple[Ints, Floats, Codes]]]:
    """Each block's place, and its arguments to the pipeline. Beyond the end, epochs are missing."""
    channels, given = pipeline.channels, len(epochs.counts)
    width = (pipeline.history_epochs + pipeline.lookahead_epochs) * (1 + len(channels))
    length = max(_BLOCK_VALUES // width, _SHORTEST_BLOCK)
    first_epoch = (epochs.start + epochs.epoch_seconds // 2) // epochs.epoch_seconds
    for at in range(0, size, length):
        count, known = min(length, size - at), max(0, min(length, given - at))
        readings = np.full((1, 1 + len(channels), count), np.nan)
        readings[0, 0, :known] = epochs.counts[at : at + known]
        for row, channel in enumerate(channels, start=1):
            if channel in epochs.channels:
                readings[0, row, :known] = epochs.channels[channel][at : at + known]
        flags = np.full((1, count), State.MISSING, np.int8)
        flags[0, :known] = epochs.flags[at : at + known]
        yield at, (np.array([first_epoch + at]), readings, flags)
