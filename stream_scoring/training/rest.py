"""Fits the adaptive scorer's rest networks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import uniform_filter1d

from stream_scoring.adaptive.features import HISTORY, LOOKAHEAD, Features, rest_features
from stream_scoring.adaptive.model import TrackModel
from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.epochs import State
from stream_scoring.offline.arrays import final_states
from stream_scoring.operators import Floats, Ints
from stream_scoring.training import variations as vary
from stream_scoring.training.fitting import Examples, Progress, fit_network, require_minutes
from stream_scoring.training.series import Series
from stream_scoring.training.variations import DAY

LEAST_MINUTES = 1440
_HIDDEN = (48, 16)
_PENALTY = 0.3
_SAMPLED_SHARE = 0.25
_EASY_WEIGHT = 6
_NIGHT_ONLY_ROUNDS = 4


def fit_rest(recordings: Sequence[Series], progress: Progress) -> TrackModel:
    require_minutes((series.rest for series in recordings), LEAST_MINUTES, ("up", "at rest"))
    random = np.random.default_rng(0)
    recordings = vary.repeated(list(map(_labelled_while_worn, recordings)))
    provisional, final = [], []
    for done, recording in enumerate(recordings):
        progress("Varying the recordings", done / len(recordings))
        for series, weight in _variations(recording, random):
            minutes, weights = _sample(series, random)
            if len(minutes):
                now, ahead = _features(series, minutes)
                provisional.append(Examples(now, series.rest[minutes], weights * weight[0]))
                final.append(Examples(ahead, series.rest[minutes], weights * weight[1]))
    progress("Varying the recordings", 1)

    def reporter(timing: str) -> Callable[[float], None]:
        return lambda share: progress(f"Fitting {timing} rest", share)

    return TrackModel(
        provisional=fit_network(
            Examples.joined(provisional), _HIDDEN, _PENALTY, reporter("provisional")
        ),
        final=fit_network(Examples.joined(final), _HIDDEN, _PENALTY, reporter("final")),
    )


def _labelled_while_worn(series: Series) -> Series:
    """A diary goes on while the watch lies on the table, and that would teach nothing true."""
    states = final_states(Pipeline("oakley+off-wrist", 60), series.arrays())[0]
    unworn = (states == State.OFF_WRIST) & (series.off_wrist != 0)
    return replace(series, rest=np.where(unworn, np.nan, series.rest))


def _variations(series: Series, random: Generator) -> Iterator[tuple[Series, tuple[float, float]]]:
    """Versions of a recording, each with its weight for the provisional and the final network."""
    if not (series.rest == 0).any():  # a night in a sleep laboratory
        for _ in range(_NIGHT_ONLY_ROUNDS):
            yield series, (1, 1)
        return
    days = len(series) // DAY
    yield series, (2.4, 2.4)
    # Without the hour ahead, a nap's start cannot be told from sitting down.
    yield vary.with_naps(series, random, days, (40, 150)), (0.3, 0.5)
    yield vary.with_sound_naps(series, random, 2 * days, (45, 90)), (0.3, 1)
    broken = vary.with_broken_nights(series, random, days // 6, (60, 180))
    yield vary.with_shifts(broken, random, max(1, days // 3)), (0.5, 0.5)
    other = vary.on_another_device(series, random)
    if random.random() < 0.3:
        start = int(random.integers(len(series)))
        other = vary.with_quiet_days(other, random.uniform(0.15, 0.6), start)
    yield _sometimes_noisy(other, random), (1, 1)
    for _ in range(max(1, days // 2)):
        first_day = vary.on_another_device(vary.cold_start(series, random, DAY), random)
        yield _sometimes_noisy(vary.with_gaps(first_day, random, 2), random), (0.7, 0.7)


def _sometimes_noisy(series: Series, random: Generator) -> Series:
    return vary.with_noise_floor(series, random) if random.random() < 0.25 else series


def _sample(series: Series, random: Generator) -> tuple[Ints, Floats]:
    """Labelled minutes and their weights. Plain cases are drawn less often and weigh more."""
    resting = series.rest == 1
    quiet = uniform_filter1d((series.count < vary.typical_count(series) / 8) * 1.0, 31)
    plain = np.where(resting, quiet > 0.8, quiet < 0.4)
    plain &= ~vary.near(np.diff(resting, prepend=resting[0]), 45)
    weights = np.where(plain, _EASY_WEIGHT, 1.0)
    drawn = random.random(len(series)) < _SAMPLED_SHARE / weights
    minutes = np.flatnonzero(drawn & ~np.isnan(series.rest + series.count))
    return minutes, weights[minutes]


def _features(series: Series, minutes: Ints) -> list[Features]:
    profile = series.person_profile(LOOKAHEAD)
    return [
        rest_features(*series.inputs(minutes, HISTORY, ahead, profile)) for ahead in (0, LOOKAHEAD)
    ]
