"""Statistics of windows, over the steps that have data. A window with none gives NaN."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stream_scoring.operators import Bools, Floats, weighted_sum


def total(windows: Floats) -> Floats:
    """The sum, made up for missing steps."""
    return weighted_sum(windows, (1,) * windows.shape[-1])


def mean(windows: Floats) -> Floats:
    width: int = windows.shape[-1]
    return total(windows) / width


def sample_sd(windows: Floats) -> Floats:
    """With n - 1 below the line. It is 0 for a lone step."""
    centre, width = mean(windows), windows.shape[-1]
    squares, missing = np.zeros(centre.shape), np.zeros(centre.shape, np.int16)
    for position in range(width):
        square = (windows[..., position] - centre) ** 2
        if (gaps := np.isnan(square)).any():
            square[gaps] = 0
            missing += gaps
        squares += square
    present = width - missing
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = squares * (width / present) / width
    sd: Floats = np.sqrt(variance * present / np.maximum(present - 1, 1))
    return sd


def number_where(windows: Floats, holds: Callable[[Floats], Bools]) -> Floats:
    """How many steps a condition holds for, made up for missing ones."""
    width = windows.shape[-1]
    found, present = np.zeros((2, *windows.shape[:-1]), np.int16)
    for position in range(width):
        step = windows[..., position]
        found += holds(step)
        present += step == step
    with np.errstate(invalid="ignore", divide="ignore"):
        number: Floats = found * (width / present)
    return number


def median(windows: NDArray[np.floating]) -> Floats:
    ordered = np.sort(np.ascontiguousarray(windows, np.float32), axis=-1)  # NaN goes last
    present = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at // 2, -1) for at in (present - 1, present))
    middle: Floats = (low.astype(np.float64) + high)[..., 0] / 2
    return middle


def or_else(values: Floats, fallback: Floats | float) -> Floats:
    return np.where(np.isnan(values), fallback, values)
