"""Training data as `PerPerson` will present it."""

from dataclasses import replace

import numpy as np

from stream_scoring.adaptive.person import SCALE_STATE
from stream_scoring.offline.recording import Recording
from stream_scoring.scorers.per_person import learn_gain
from stream_scoring.training.series import Series


def scaled_to_person(recording: Recording) -> Recording:
    series, state = Series.of(recording), np.zeros(1, SCALE_STATE)
    gain = learn_gain(state, series.count[None], np.array([series.first_step]), 60)[0]
    counts = (recording.count * gain[recording.time // 60 - series.first_step]).tolist()
    epochs = [
        epoch._replace(count=count) if epoch.count else epoch
        for epoch, count in zip(recording.epochs, counts, strict=True)
    ]
    return replace(recording, epochs=epochs)
