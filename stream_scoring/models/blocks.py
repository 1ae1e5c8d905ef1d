"""Feeds an operator's windows to a model in blocks that stay in the processor's cache."""

from collections.abc import Iterator

import numpy as np

from stream_scoring.operators import Floats

_BLOCK_ROWS = 256


def blocks(windows: Floats, profile: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
    """Each block's place among the flattened leading axes, its windows and its profiles."""
    rows = int(np.prod(windows.shape[:-1]))
    windows, profile = (values.reshape(rows, values.shape[-1]) for values in (windows, profile))
    for start in range(0, rows, _BLOCK_ROWS):
        place = slice(start, start + _BLOCK_ROWS)
        yield place, windows[place], profile[place]
