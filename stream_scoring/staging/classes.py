"""The five stages of a hypnogram, and the coarser classes that they merge into."""

import numpy as np

from stream_scoring.epochs import SleepStage, State
from stream_scoring.operators import Floats

OPERATORS = (State.WAKE, SleepStage.REM, SleepStage.N1, SleepStage.N2, SleepStage.N3)

# For each number of classes, the class of each of `OPERATORS` (Prague thesis, tables 7 to 9).
CLASS_OF_STAGE: dict[int, tuple[int, ...]] = {
    3: (State.WAKE, SleepStage.REM, SleepStage.NREM, SleepStage.NREM, SleepStage.NREM),
    4: (State.WAKE, SleepStage.REM, SleepStage.LIGHT, SleepStage.LIGHT, SleepStage.DEEP),
    5: OPERATORS,
}


def classes_of(number: int) -> tuple[int, ...]:
    return tuple(dict.fromkeys(CLASS_OF_STAGE[number]))


def merged(stages: Floats, number: int) -> Floats:
    """Labels of `OPERATORS` as one of `number` classes. An unknown label stays NaN."""
    return np.select([stages == stage for stage in OPERATORS], CLASS_OF_STAGE[number], np.nan)
