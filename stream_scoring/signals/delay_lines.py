"""Centred filters over one subject's stream.

A filter keeps its last inputs in a *line*, a field of the subject's state. It gives one output for
each input, and that output describes the step half a line earlier. So delays add up along a chain.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stream_scoring.operators import Bools, Floats, Ints
from stream_scoring.signals.windows import median

Line = NDArray[np.floating]


def joined(line: Line, new: Floats) -> Floats:
    """The line's values and then the new ones. The line keeps the newest."""
    both = np.concatenate([line, new.astype(line.dtype)])
    line[:] = both[len(new) :]
    return both.astype(np.float64)


def delayed(line: Line, new: Floats) -> Floats:
    return joined(line, new)[: len(new)]


def moving_count(marks: Bools, width: int) -> Ints:
    """The number of marks in each stretch of `width`."""
    running: Ints = np.concatenate([[0], np.cumsum(marks)])
    return running[width:] - running[:-width]


def moving_median(series: Floats, width: int) -> Floats:
    """The median of each stretch of `width`, over the steps that have data."""
    windows = sliding_window_view(series.astype(np.float32), width)
    medians = np.full(len(windows), np.nan)
    wanted = np.flatnonzero(moving_count(~np.isnan(series), width))
    for first in range(0, len(wanted), 256):  # blocks that stay in the processor's cache
        rows = wanted[first : first + 256]
        medians[rows] = median(windows[rows])
    return medians


def closed_and_opened(line: Line, awake: Floats) -> Floats:
    """Closing, then opening, of a signal of 1, 0 and NaN (González, appendix B).

    The line holds four times the structuring element's length less one. NaN takes no part.
    """
    signal, width = joined(line, awake), len(line) // 4 + 1
    for spreads in (1, 0, 0, 1):  # dilate, erode; erode, dilate
        centre = signal[width // 2 : len(signal) - width // 2]
        reached = moving_count(signal == spreads, width) > 0
        signal = np.where(reached & ~np.isnan(centre), spreads, centre)
    return signal


def in_long_run(marks: Bools, longest: int) -> Bools:
    """Whether each step is in a run of more than `longest` marks; `longest` go from each end."""
    return moving_count(moving_count(marks, longest + 1) > longest, longest + 1) > 0
