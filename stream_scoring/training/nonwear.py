"""Fits the `nonwear` detector.

A device that flags off-wrist time gives no counts for it, so every empty wrist here is simulated:
at the flagged times, and at random others. The worn stillness to tell it from is real.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from stream_scoring.adaptive.person import STATE_DTYPE, learn_person
from stream_scoring.operators import Bools
from stream_scoring.training import variations as vary
from stream_scoring.training.fitting import Examples, Progress, fit_network, require_minutes
from stream_scoring.training.series import Series
from stream_scoring.training.variations import DAY
from stream_scoring.wear.nonwear import NonWearModel
from stream_scoring.wear.still_spells import HISTORY, LOOKAHEAD, find_spells, wear_profile

LEAST_MINUTES = 1440
_HIDDEN = (32, 16)
_PENALTY = 0.1
_SAMPLED_SHARE = 0.15
_DAYS_BETWEEN_SPELLS = 2.5
_WORN_WEIGHT = 2.5
# The simulation takes watches off far more often than people do.
_THRESHOLD = 0.79
_NIGHT_ONLY_ROUNDS = 12


def fit_nonwear(recordings: Sequence[Series], progress: Progress) -> NonWearModel:
    require_minutes((series.rest for series in recordings), LEAST_MINUTES, ("up", "at rest"))
    random = np.random.default_rng(0)
    recordings = vary.repeated(recordings)
    parts: list[Examples] = []
    for done, recording in enumerate(recordings):
        progress("Simulating an empty wrist", done / len(recordings))
        for series in _variations(recording, random):
            parts += _examples(series, random)
    progress("Simulating an empty wrist", 1)
    network = fit_network(
        Examples.joined(parts), _HIDDEN, _PENALTY, lambda share: progress("Fitting wear", share)
    )
    return NonWearModel(off_wrist=network.model_copy(update={"threshold": _THRESHOLD}))


def _variations(series: Series, random: Generator) -> Iterator[Series]:
    if not (series.rest == 0).any():  # a night in a sleep laboratory
        yield from [series] * _NIGHT_ONLY_ROUNDS
        return
    days = len(series) // DAY
    napping = vary.with_naps(series, random, days // 3, (40, 150))
    other = _less_tidy(vary.with_shifts(napping, random, days // 7), random)
    first_days = [
        _less_tidy(vary.cold_start(series, random, 3 * DAY // 2), random)
        for _ in range(max(1, days // 4))
    ]
    versions = [(worn, _random_spells(worn, random)) for worn in (series, other, *first_days)]
    for worn, off in (*versions, _in_a_drawer(series, random)):
        off |= vary.flagged_spells(worn)
        taken_off = vary.on_the_table(worn, random, off, random.choice((0, 0.005, 0.01, 0.02)))
        yield vary.with_noise_floor(taken_off, random) if random.random() < 0.15 else taken_off


def _less_tidy(series: Series, random: Generator) -> Series:
    if random.random() < 0.3:
        series = vary.with_stiller_rest(series, random, random.uniform(0.25, 0.8))
    series = vary.on_another_device(series, random)
    return vary.with_gaps(series, random, random.poisson(len(series) / DAY))


def _random_spells(series: Series, random: Generator) -> Bools:
    """Spells of 1 to 12 h that begin, and end, while the person is up."""
    marks = np.zeros(len(series), bool)
    up = np.flatnonzero(series.rest == 0)
    for _ in range(random.poisson(len(series) / DAY / _DAYS_BETWEEN_SPELLS) if len(up) else 0):
        start = random.choice(up) if random.random() < 0.9 else 0
        later = up[up >= start + 60 * 12 ** (random.random() ** 1.5)]
        marks[start : later[0] if len(later) else None] = True
    return marks


def _in_a_drawer(series: Series, random: Generator) -> tuple[Series, Bools]:
    """Up to three days of wear, then days without, which must not pass for a very still habit."""
    worn = vary.cold_start(series, random, 6 * DAY)
    up = np.flatnonzero(worn.rest[: 3 * DAY] == 0)
    marks = np.zeros(len(worn), bool)
    if len(up):
        start = random.choice(up)
        marks[start : start + random.integers(DAY // 2, 4 * DAY)] = True
    return worn, marks


def _examples(series: Series, random: Generator) -> Iterator[Examples]:
    off = series.off_wrist == 1
    known = off | (series.off_wrist == 0) | ~np.isnan(series.rest) | ~np.isnan(series.sleep)
    # Days on end in a drawer teach no more than their first hours.
    plain = off & ~vary.near(~off, 4 * 60)
    share = np.where(plain, _SAMPLED_SHARE / 8, _SAMPLED_SHARE)
    state, first_step = np.zeros(1, STATE_DTYPE), np.array([series.first_step])
    profile = wear_profile(learn_person(state, series.count[None], first_step)[0])
    for lookahead, thinning in ((0, 0.5), (LOOKAHEAD, 1)):
        drawn = random.random(len(series)) < share * thinning
        minutes = np.flatnonzero(drawn & known & ~np.isnan(series.count))
        spells = find_spells(series.windows(HISTORY, lookahead)[minutes], profile[minutes])
        labels = off[minutes[spells.rows]]
        yield Examples(spells.features, labels * 1.0, np.where(labels, 1, _WORN_WEIGHT))
