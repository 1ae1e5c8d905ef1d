"""Simulated variations of a real recording: other devices, frailer people, broken rhythms.

The public recordings show regular sleepers on one device, and their rest labels omit naps. A model
fitted to them alone learns that sleep comes once a night, at the usual hour.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from stream_scoring.operators import Bools, Floats, Ints
from stream_scoring.training.series import Series, spells

DAY = 1440
_MINUTES_WANTED = 500_000
_MOST_ROUNDS = 10
_CLEARANCE_MINUTES = 30
_NAP_TO_NIGHT_MINUTES, _SOUND_NAP_TO_NIGHT_MINUTES = 120, 210
# Sleep is sound if at most this share of the hour around it is above 1/32 of a typical count.
_SOUND_SLEEP_MOVING_SHARE = 0.14


def repeated(recordings: Sequence[Series]) -> list[Series]:
    """A small set several times over: varied anew each time, it cannot be learned by heart."""
    rounds = _MINUTES_WANTED // sum(map(len, recordings))
    return list(recordings) * min(max(rounds, 1), _MOST_ROUNDS)


def with_naps(series: Series, random: Generator, naps: int, minutes: tuple[int, int]) -> Series:
    """Copy stretches of the person's own rest into their days, well clear of their nights."""
    day = (series.rest == 0) & ~near(series.rest == 1, _NAP_TO_NIGHT_MINUTES)
    return _transplant(series, random, series.rest == 1, day, naps, minutes)


def with_sound_naps(
    series: Series, random: Generator, naps: int, minutes: tuple[int, int]
) -> Series:
    """The same with sound sleep alone, which is less like sitting still, and nearer to midday."""
    moving = uniform_filter1d((series.count > typical_count(series) / 32) * 1.0, 61)
    sound = (series.rest == 1) & (moving <= _SOUND_SLEEP_MOVING_SHARE)
    day = (series.rest == 0) & ~near(series.rest == 1, _SOUND_NAP_TO_NIGHT_MINUTES)
    return _transplant(series, random, sound, day, naps, minutes)


def with_broken_nights(
    series: Series, random: Generator, breaks: int, minutes: tuple[int, int]
) -> Series:
    """Copy stretches of the person's own days into their rest."""
    return _transplant(series, random, series.rest == 0, series.rest == 1, breaks, minutes)


def with_shifts(series: Series, random: Generator, shifts: int) -> Series:
    """Move the rest of the recording earlier or later by 2 to 12 h, `shifts` times."""
    minutes = np.arange(len(series))
    for _ in range(shifts):
        shift = int(random.integers(120, 721)) * int(random.choice((-1, 1)))
        minutes[random.integers(1, max(2, len(series))) :] += shift
    return series.take(minutes[(minutes >= 0) & (minutes < len(series))])


def with_quiet_days(series: Series, gain: float, start: int = 0) -> Series:
    """Multiply the counts outside rest by `gain`, from minute `start`."""
    quieter = (series.rest == 0) & (np.arange(len(series)) >= start)
    return replace(series, count=np.where(quieter, series.count * gain, series.count))


def with_stiller_rest(series: Series, random: Generator, kept: float) -> Series:
    """Keep only the share `kept` of the movements in rest."""
    dropped = (series.rest == 1) & (series.count > 0) & (random.random(len(series)) > kept)
    return replace(series, count=np.where(dropped, 0, series.count))


def on_another_device(series: Series, random: Generator) -> Series:
    """Another response to movement, with or without a dead band, and another gain."""
    size, typical = len(series), typical_count(series)
    count = series.count / typical
    kind = random.random()
    if kind < 0.35:
        dead_band = random.uniform(0, 0.25) * random.lognormal(0, 0.5, size)
        count = np.maximum(count - dead_band, 0)
    elif kind < 0.75:
        # A more sensitive device feels the small movements of someone awake, and some of sleep.
        felt = np.where(series.rest == 0, random.uniform(0, 0.9), random.uniform(0, 0.25))
        strength = np.where(series.rest == 0, random.uniform(0.01, 0.15), random.uniform(0, 0.03))
        count = count + (random.random(size) < felt) * strength * random.lognormal(0, 1, size)
    count = count ** random.uniform(0.7, 1.3) * random.lognormal(0, random.uniform(0, 0.3), size)
    return replace(series, count=count * typical * 2 ** random.uniform(-2, 2))


def with_noise_floor(series: Series, random: Generator) -> Series:
    """A device that never reads zero: add 0.1% to 5% of a typical count to every minute."""
    noise = random.lognormal(0, random.uniform(0.05, 0.5), len(series))
    floor = typical_count(series) * 10 ** random.uniform(-3, -1.3)
    return replace(series, count=series.count + floor * noise)


def with_gaps(series: Series, random: Generator, gaps: int) -> Series:
    """Lose `gaps` stretches of 1 min to 10 h, most of them short."""
    count = series.count.copy()
    for start in random.integers(len(series), size=gaps):
        count[start : start + int(600 ** random.random())] = np.nan
    return replace(series, count=count)


def cold_start(series: Series, random: Generator, minutes: int) -> Series:
    """At most `minutes` of the recording, as if the device had been put on at a random moment."""
    start = int(random.integers(max(1, len(series) - minutes // 2)))
    return series.take(np.arange(start, min(len(series), start + minutes)))


def on_the_table(series: Series, random: Generator, where: Bools, bump_rate: float) -> Series:
    """Zero the counts in `where`, but for stray bumps of 2% to 100% of a typical count."""
    size = len(series)
    bumps = (random.random(size) < bump_rate) * typical_count(series) / 50 ** random.random(size)
    return replace(
        series,
        count=np.where(where, np.ceil(bumps), series.count),
        rest=np.where(where, np.nan, series.rest),
        sleep=np.where(where, np.nan, series.sleep),
        off_wrist=np.where(where, 1, series.off_wrist),
    )


def flagged_spells(series: Series) -> Bools:
    """The minutes that the device flagged off-wrist for an hour or more."""
    marks = np.zeros(len(series), bool)
    for start, end in spells(series.off_wrist == 1):
        marks[start:end] = end - start >= 60
    return marks


def near(marks: Bools, minutes: int) -> Bools:
    found: Bools = maximum_filter1d(marks, 2 * minutes + 1)
    return found


def typical_count(series: Series) -> float:
    """The 75th percentile of the counts above zero, or 1 if there are none."""
    moving = series.count[series.count > 0]
    return float(np.percentile(moving, 75)) if len(moving) else 1.0


def starts_within(marks: Bools, length: int) -> Ints:
    """Every start of `length` minutes that are all marked."""
    total: Floats = np.concatenate([[0], np.cumsum(marks)])
    return np.flatnonzero(total[length:] - total[:-length] == length)


def _transplant(
    series: Series,
    random: Generator,
    source: Bools,
    target: Bools,
    copies: int,
    minutes: tuple[int, int],
) -> Series:
    origin = np.arange(len(series))
    source, target = source & ~np.isnan(series.count), target.copy()
    for length in random.integers(minutes[0], minutes[1] + 1, copies):
        padded = length + 2 * _CLEARANCE_MINUTES
        sources, targets = starts_within(source, padded), starts_within(target, padded)
        if len(sources) and len(targets):
            start = random.choice(targets) + _CLEARANCE_MINUTES
            origin[start : start + length] = (
                random.choice(sources) + _CLEARANCE_MINUTES + np.arange(length)
            )
            target[start : start + length] = False
    return series.take(origin)
