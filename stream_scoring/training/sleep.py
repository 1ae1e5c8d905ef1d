"""Fits the adaptive scorer's chance of being asleep, given that the person is in bed."""

from collections.abc import Sequence

import numpy as np

from stream_scoring.adaptive.features import HISTORY, LOOKAHEAD
from stream_scoring.adaptive.model import TrackModel
from stream_scoring.adaptive.sleep_features import sleep_features
from stream_scoring.errors import InputError
from stream_scoring.models.network import Network
from stream_scoring.training.fitting import Examples, fit_logistic, require_minutes
from stream_scoring.training.series import Series

LEAST_MINUTES = 120
# Most of a night is sleep, so a threshold of one half would miss much of the time awake.
SPECIFICITY = 0.68
_INVERSE_PENALTY = 0.004


def fit_sleep(recordings: Sequence[Series]) -> tuple[TrackModel, float]:
    """The track model, and the usual waking scale of these recordings."""
    require_minutes(
        (series.sleep[series.rest != 0] for series in recordings),
        LEAST_MINUTES,
        ("awake in bed", "asleep"),
    )
    moves = np.concatenate([s.count[(s.sleep == 0) & (s.count > 0)] for s in recordings])
    if not len(moves):
        raise InputError("no minute that is labelled awake has any movement")
    # People awake in bed move less than by day, so a higher percentile stands for the day's 75th.
    usual_scale = float(np.percentile(moves, 90).round(6))
    provisional, final = (_fit(recordings, ahead, usual_scale) for ahead in (0, LOOKAHEAD))
    return TrackModel(provisional=provisional, final=final), usual_scale


def _fit(recordings: Sequence[Series], lookahead: int, usual_scale: float) -> Network:
    parts = []
    for series in recordings:
        minutes = np.flatnonzero(~np.isnan(series.sleep + series.count) & (series.rest != 0))
        inputs = series.inputs(minutes, HISTORY, lookahead, series.person_profile(lookahead))
        features = sleep_features(*inputs, usual_scale)
        parts.append(Examples(features, series.sleep[minutes], np.ones(len(minutes))))
    examples = Examples.joined(parts)
    network = fit_logistic(examples, _INVERSE_PENALTY)
    awake = network.probability(examples.features[examples.labels == 0])
    threshold = float(np.quantile(awake, SPECIFICITY).clip(0.5, 0.8).round(3))
    return Network(layers=network.layers, threshold=threshold)
