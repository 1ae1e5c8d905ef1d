"""Feeds an operator's windows to a model in blocks that stay in the processor's cache."""

import math
from collections.abc import Iterator

from stream_scoring.operators import Floats

_BLOCK_ROWS = 768


def blocks(
    windows: Floats, profile: Floats, size: int = _BLOCK_ROWS
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Each block's place among the flattened leading axes, its windows and its profiles."""
    rows = math.prod(windows.shape[:-1])
    windows, profile = (values.reshape(rows, values.shape[-1]) for values in (windows, profile))
    for start in range(0, rows, size):
        place = slice(start, start + size)
        yield place, windows[place], profile[place]
