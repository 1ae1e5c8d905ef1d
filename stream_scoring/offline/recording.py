"""A whole recording, scored by the same engine as a live stream."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stream_scoring.daily.minutes import ScoredEpochs, States
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.columns import field_of
from stream_scoring.engine.events import Provisional
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch, Track
from stream_scoring.operators import Bools, Floats, Ints
from stream_scoring.raw.samples import Samples

_CHUNK_EPOCHS = 50_000


@dataclass(frozen=True)
class Recording:
    """Epochs in order of time, with gaps filled by missing ones.

    `utc_offsets` (seconds, as the file wrote its times) and each of `labels` (NaN where unknown)
    have a value for every epoch.
    """

    epochs: Sequence[Epoch]
    utc_offsets: Sequence[int] = ()
    labels: Mapping[str, Floats] = field(default_factory=dict)
    samples: Samples | None = None  # the raw acceleration that the epochs were made from

    @cached_property
    def time(self) -> Ints:
        return np.array([epoch.time for epoch in self.epochs], np.int64)

    @cached_property
    def count(self) -> Floats:
        return field_of(self.epochs, "count")


@dataclass(frozen=True)
class ScoredRecording:
    """States and probabilities have shape (tracks, epochs), and are indexed by `Track`.

    The stage track is there only if it was scored, and has no provisional probability.
    """

    epochs: Sequence[Epoch]
    provisional: States
    final: States
    provisional_probability: Floats
    final_probability: Floats
    warming_up: Bools

    @property
    def tracks(self) -> list[Track]:
        return list(Track)[: len(self.final)]

    def scored_epochs(self) -> ScoredEpochs:
        return ScoredEpochs(
            time=np.array([epoch.time for epoch in self.epochs], np.int64),
            seconds=np.array([epoch.seconds for epoch in self.epochs], np.int64),
            count=field_of(self.epochs, "count"),
            sleep=self.final[0],
            rest=self.final[1],
            marker=np.array([bool(epoch.marker) for epoch in self.epochs], bool),
            final=np.ones(len(self.epochs), bool),
            off_wrist=field_of(self.epochs, "off_wrist"),
            provisional_sleep=self.provisional[0],
            provisional_rest=self.provisional[1],
        )


def score_recording(recording: Recording, scoring: Scoring) -> ScoredRecording:
    """Score every epoch. The end of the recording closes it, so all of them get a final."""
    stream, epochs = Stream(scoring), recording.epochs
    provisionals: list[Provisional] = []
    states: list[list[int]] = [[] for _ in scoring.sources]
    probabilities: list[list[float | None]] = [[] for _ in scoring.sources]
    for first in range(0, len(epochs), _CHUNK_EPOCHS):
        chunk, is_last = epochs[first : first + _CHUNK_EPOCHS], first + _CHUNK_EPOCHS >= len(epochs)
        timing = Timing(grace_seconds=1, settle_seconds=0)
        update = advance({stream: chunk}, 0, timing, close=is_last)[stream]
        provisionals += update.provisionals
        for run in update.finals:
            states[run.track].extend(run.states)
            probabilities[run.track].extend(run.probabilities)
    provisionals.sort(key=lambda provisional: provisional.epoch.time)
    columns = list(zip(*provisionals, strict=True)) or [()] * len(Provisional._fields)
    return ScoredRecording(
        epochs=columns[0],
        provisional=np.array([*columns[1:3], columns[6]][: len(states)], np.int8),
        final=np.array(states, np.int8),
        provisional_probability=np.array(columns[3:5], np.float64),
        final_probability=np.array(probabilities, np.float64),
        warming_up=np.array(columns[5], bool),
    )
