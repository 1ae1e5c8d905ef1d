"""Keeps a subject's last steps between calls, and cuts windows from them. Time is the last axis."""

from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view
from numpy.typing import NDArray

from stream_scoring.operators import Floats, Ints

Kept = TypeVar("Kept", bound=np.generic)


class Cutter:
    """Cuts each epoch's provisional window: whole steps, then the stretch that ends with it."""

    def __init__(self, per_step: int, phase: int, epoch_count: int) -> None:
        self._per_step, self._epoch_count = per_step, epoch_count
        self.phase = phase
        self.step_ends = slice(per_step - 1 - phase, None, per_step)
        self.new_steps = (phase + epoch_count) // per_step

    @cached_property
    def step_of_epoch(self) -> Ints | slice:
        if self._per_step == 1:
            return slice(self._epoch_count)
        return (self.phase + np.arange(self._epoch_count)) // self._per_step

    def trailing(self, series: Floats, latest: Floats, history: int) -> Floats:
        if self._per_step == 1:
            return centred(series, history, self.new_steps)
        tail = series[..., series.shape[-1] - history - self.new_steps :]
        past = sliding_window_view(tail, history, axis=-1)[..., self.step_of_epoch, :]
        return np.concatenate([past, latest[..., None]], axis=-1)


def slide_as_kept(kept: NDArray[Kept], new: NDArray[np.generic]) -> NDArray[Kept]:
    """Join `new` to the values kept from before, and keep the newest in their place."""
    joined = np.concatenate([kept, new], axis=-1, dtype=kept.dtype, casting="unsafe")
    kept[...] = joined[..., new.shape[-1] :]
    return joined


def slide(kept: NDArray[np.generic], new: NDArray[np.generic]) -> Floats:
    return slide_as_kept(kept, new).astype(np.float64)


def centred(series: Floats, reach: int, count: int) -> Floats:
    """The last `count` windows of `reach + 1` steps."""
    assert reach + count <= series.shape[-1]
    tail = series[..., series.shape[-1] - reach - count :]
    if count == 1:
        return tail[..., None, :]
    # `sliding_window_view` spends several times as long on checking its arguments.
    shape, strides = (*tail.shape[:-1], count, reach + 1), (*tail.strides, tail.strides[-1])
    return as_strided(tail, shape, strides, writeable=False)
