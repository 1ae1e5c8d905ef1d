"""One scored recording against its labels (González 4.2.2)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from stream_scoring.epochs import MAIN_TRACKS, State, Track
from stream_scoring.evaluation.agreement import calibration_bins, confusion
from stream_scoring.evaluation.transitions import distances_minutes
from stream_scoring.offline.recording import Recording, ScoredRecording
from stream_scoring.operators import Floats

Timing = Literal["provisional", "final"]
TIMINGS: tuple[Timing, ...] = ("provisional", "final")


@dataclass(frozen=True)
class Comparison:
    """The tallies of one recording, for one track and one timing."""

    name: str
    person: str
    cells: Floats
    epoch_minutes: float
    called_off_wrist: int
    calibration: Floats
    onset_distances: Floats
    offset_distances: Floats
    scored_onsets: int


def labelled_tracks(recording: Recording) -> list[Track]:
    return [track for track in MAIN_TRACKS if not np.isnan(usable_labels(recording, track)).all()]


def usable_labels(recording: Recording, track: Track) -> Floats:
    """A track's labels, unknown wherever the count is missing or the device flags off-wrist."""
    flagged = np.array([bool(epoch.off_wrist) for epoch in recording.epochs], bool)
    labels = recording.labels.get(track.name.lower(), np.nan)
    return np.where(flagged | np.isnan(recording.count), np.nan, labels)


def compare(
    recording: Recording,
    scored: ScoredRecording,
    track: Track,
    timing: Timing,
    name: str = "",
    person: str = "",
) -> Comparison:
    """An epoch that a wear detector calls off-wrist counts as scored awake, or up.

    So a detector cannot raise a score by hiding the still epochs that are hard to judge.
    """
    states = getattr(scored, timing)[track]
    probability = getattr(scored, f"{timing}_probability")[track]
    label = usable_labels(recording, track)
    known = ~np.isnan(label)
    positive = states == State.SLEEP
    # Across a gap the last state stands, so that a dropout is not taken for getting up.
    last_seen = np.maximum.accumulate(np.arange(len(states)) * (states != State.MISSING))
    bridged = positive[last_seen]
    return Comparison(
        name=name,
        person=person,
        cells=confusion(label[known] == 1, positive[known]),
        epoch_minutes=recording.epochs[0].seconds / 60,
        called_off_wrist=int((states[known] == State.OFF_WRIST).sum()),
        calibration=calibration_bins(label[known] == 1, probability[known]),
        onset_distances=distances_minutes(recording.time, label, bridged, onsets=True),
        offset_distances=distances_minutes(recording.time, label, bridged, onsets=False),
        scored_onsets=int((bridged[1:] & ~bridged[:-1] & known[1:]).sum()),
    )
