"""Counts as whole numbers on a log scale, so that every later sum is exact."""

import numpy as np
from numpy.typing import NDArray

from stream_scoring.operators import Floats

Levels = NDArray[np.int8]

PER_OCTAVE = 16
TOP_LEVEL = 127
# Levels of a count of about 1/100, 1/8 and 1/2 of the person's scale.
MOVING = 10
ACTIVE = 50
BRISK = 80

_TOP_RELATIVE = np.float32(255)  # of the top level
_FLOAT32_BIAS = 127
_MANTISSA_BITS = 23


def log2_sixteenths(values: NDArray[np.floating]) -> NDArray[np.int32]:
    """16 log2(value), rounded down, and linear within each octave.

    It is read from the float's bits, because `np.log` may differ between processors.
    """
    bits = np.asarray(values, np.float32).view(np.int32)
    logs = bits >> (_MANTISSA_BITS - 4)
    logs -= _FLOAT32_BIAS * PER_OCTAVE
    return logs


def levels_of(counts: NDArray[np.floating], scale: Floats) -> Levels:
    """16 log2(1 + 64 count / scale), at most `TOP_LEVEL`. A missing count gives 0."""
    relative = np.multiply(counts, (64 / scale).astype(np.float32), dtype=np.float32)
    relative += 1
    np.minimum(relative, _TOP_RELATIVE, out=relative)
    present = relative == relative
    levels = log2_sixteenths(relative).astype(np.int8)
    levels *= present.view(np.int8)
    return levels
