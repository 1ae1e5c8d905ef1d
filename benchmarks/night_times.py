"""How far the nights' bed and get-up times lie from a study's rest intervals.

    python -m benchmarks.night_times DATA/rest-actiwatch

Every labelled rest interval of 4 h or more is paired with the night that overlaps it most, valid or
not. An interval without a night counts as two errors beyond any limit.
"""

import math

import numpy as np

from benchmarks.folder_options import recordings_and_scoring
from ingest.files.offsets import zone_of_offsets
from ingest.files.reader import read_recording
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import Night
from stream_scoring.daily.report import make_report
from stream_scoring.daily.spans import Span, runs
from stream_scoring.offline.recording import Recording, score_recording

POLICIES = {"with markers": Policy(), "movement alone": Policy(use_markers=False)}


def rest_intervals(recording: Recording) -> list[Span]:
    """The recording must have epochs of 60 s."""
    intervals = runs(recording.labels["rest"] == 1, recording.epochs[0].time)
    return [interval for interval in intervals if interval.minutes >= 240]


def errors_minutes(interval: Span, nights: list[Night]) -> tuple[float, float]:
    spans = [Span(night.bed_time, night.get_up_time) for night in nights if night.bed_time]
    best = max(spans, key=interval.overlap_minutes, default=None)
    if best is None or not interval.overlap_minutes(best):
        return math.inf, math.inf
    return (best.start - interval.start) / 60, (best.end - interval.end) / 60


def describe(errors: list[tuple[float, float]]) -> str:
    size = np.abs(errors)
    parts = {"bed": size[:, 0], "get-up": size[:, 1], "both": size}
    return f"{len(errors):4} nights  " + "  ".join(
        f"{name} {np.median(values):.1f} min, {np.mean(values <= 30):.1%}"
        for name, values in parts.items()
    )


def main() -> None:
    paths, scoring = recordings_and_scoring(__doc__)
    couples = sorted({path.name[1:5] for path in paths})  # a couple shares a bed, and so a half
    errors = {name: ([], []) for name in POLICIES}
    for path in paths:
        recording = read_recording(path, labels=True)
        scored = score_recording(recording, scoring).scored_epochs()
        for name, policy in POLICIES.items():
            nights = make_report(scored, zone_of_offsets(recording), policy).nights
            errors[name][couples.index(path.name[1:5]) % 2].extend(
                errors_minutes(interval, nights) for interval in rest_intervals(recording)
            )
    print(f"Median absolute error, and share within 30 min. Rest track: {scoring.rest}")
    for name, (first, second) in errors.items():
        for group, values in (("all", first + second), ("half A", first), ("half B", second)):
            if values:
                print(f"{name:15}{group:7}{describe(values)}")


if __name__ == "__main__":
    main()
