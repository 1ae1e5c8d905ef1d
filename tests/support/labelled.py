"""Simulated labelled days. They test behaviour, and say nothing about accuracy."""

from datetime import UTC, datetime

import numpy as np

from stream_scoring.engine.batching import Scoring
from stream_scoring.offline.recording import Recording, score_recording
from tests.support.streams import START, epochs_of

DAY = 1440


def simulated_counts(resting, seed=0):
    """Nearly unbroken movement when up, and a turn in bed about every seventh minute."""
    random = np.random.default_rng(seed)
    moves = random.random(len(resting)) < np.where(resting, 0.15, 0.95)
    return np.ceil(moves * random.exponential(np.where(resting, 50, 300)))


def usual_rest(days):
    """Eight hours in bed, from the fourteenth hour of each day of the recording."""
    minute = np.arange(days * DAY) % DAY
    return (minute >= 14 * 60) & (minute < 22 * 60)


def recording_of(counts, start=START, **labels):
    counts = [None if np.isnan(count) else float(count) for count in counts]
    labels = {name: np.asarray(values, float) for name, values in labels.items()}
    return Recording(epochs_of(counts, start=start), labels=labels)


def scored(counts, spec="adaptive", start=START):
    return score_recording(recording_of(counts, start), Scoring(spec, spec))


def write_labelled(path, counts, **labels):
    lines = [",".join(["time", "count", *labels])]
    for minute, cells in enumerate(zip(counts, *labels.values(), strict=True)):
        time = datetime.fromtimestamp(START + 60 * minute, UTC).isoformat()
        lines.append(",".join([time, *(str(int(cell)) for cell in cells)]))
    path.write_text("\n".join(lines) + "\n")
    return path
