"""What the accuracy benchmark adds to real recordings: spliced naps, a floor, labels of wear."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import binary_closing, binary_opening, uniform_filter1d

from stream_scoring.operators import Bools, Floats
from stream_scoring.training.series import Series, spells
from stream_scoring.training.variations import DAY, near, starts_within, typical_count

_NAP_MINUTES, _NAP_CLOCK_MINUTE = 60, 14 * 60


def with_afternoon_naps(series: Series, utc_offset: int, random: Generator) -> tuple[Series, Bools]:
    """Every other day, an hour from the middle of their own rest, mostly still, goes to 14:00."""
    count, naps = series.count.copy(), np.zeros(len(series), bool)
    starts = starts_within(~near((series.rest != 1) | np.isnan(count), 60), _NAP_MINUTES)
    sound = [at for at in starts if 0 < np.mean(count[at : at + _NAP_MINUTES] > 0) <= 0.3]
    clock = (series.first_step + utc_offset // 60 + np.arange(len(series))) % DAY
    is_clear = ~near((series.rest != 0) | np.isnan(count), 2 * _NAP_MINUTES)
    for at in np.flatnonzero(clock[:-_NAP_MINUTES] == _NAP_CLOCK_MINUTE)[2::2]:
        if sound and is_clear[at]:
            count[at : at + _NAP_MINUTES] = series.count[random.choice(sound) :][:_NAP_MINUTES]
            naps[at : at + _NAP_MINUTES] = True
    return replace(series, count=count), naps


def with_high_floor(series: Series, random: Generator) -> Series:
    """A third of the mean count is added to every minute, with an SD of 5% of that."""
    floor = np.nanmean(series.count) / 3 * random.normal(1, 0.05, len(series))
    return replace(series, count=series.count + floor)


def cold_spells(series: Series) -> tuple[Bools, Bools]:
    """Model-labelled unworn minutes, in spells of an hour or more and in shorter ones.

    A spell is 2.5 °C under the recording's median in movement, with no five busy minutes in a row.
    It begins where the temperature began to fall.
    """
    celsius, scale = series.temperature, typical_count(series)
    large = series.count > scale / 16
    busy = binary_opening(_closed(large, 3), np.ones(5))
    cold = celsius < np.nanmedian(celsius[series.count > scale / 8]) - 2.5
    long, short = np.zeros((2, len(series)), bool)
    for low, high in spells(~busy & ~np.isnan(series.count)):
        for first, end in spells(_closed(cold[low:high], 30)):
            if end - first >= 10:
                start = _start_of_fall(celsius[low:high], large[low:high], first)
                (long if end - start >= 60 else short)[low + start : low + end] = True
    return long, short & ~long


def plain_wear_rules(series: Series) -> tuple[Bools, Bools]:
    """Unworn where 3 of 120 min at most are above zero; and also where cool and mostly still."""
    moving = (series.count != 0) * 1.0
    still_hours = np.convolve(moving, np.ones(120), "valid") <= 3
    from_counts = np.convolve(still_hours, np.ones(120)) > 0
    mostly_still = uniform_filter1d(moving, 31) < 0.3
    return from_counts, from_counts | (series.temperature < 27) & mostly_still


def _start_of_fall(celsius: Floats, large: Bools, at: int) -> int:
    while at and celsius[at - 1] > celsius[at] and not large[at - 1]:
        at -= 1
    return at


def _closed(marks: Bools, length: int) -> Bools:
    return binary_closing(np.pad(marks, length), np.ones(length))[length:-length]
