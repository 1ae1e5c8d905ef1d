"""What the engine emits."""

from dataclasses import dataclass, field
from typing import NamedTuple

from stream_scoring.epochs import Epoch, Track


class Provisional(NamedTuple):
    """An epoch as it was taken (its time snapped to the grid), with its first states.

    States are `State` numbers. A probability is that of sleep or rest, where the scorer has one.
    """

    epoch: Epoch
    sleep: int
    rest: int
    sleep_probability: float | None
    rest_probability: float | None
    warming_up: bool
    stage: int | None = None


class FinalRun(NamedTuple):
    """Final states of consecutive epochs on one track."""

    track: Track
    start: int
    epoch_seconds: int
    states: list[int]
    probabilities: list[float | None]

    @property
    def end(self) -> int:
        return self.start + len(self.states) * self.epoch_seconds

    @property
    def times(self) -> range:
        return range(self.start, self.end, self.epoch_seconds)


@dataclass(slots=True)
class Update:
    """All that one call to the engine did for one subject.

    `passed_over` holds the epochs whose place was already taken. Only the record of old epochs
    can tell whether each is a duplicate, a clash or late data. `warmed_up` says that a backlog
    left the scorer past its warm-up, whatever a state given ahead of that backlog has said.
    """

    provisionals: list[Provisional] = field(default_factory=list)
    finals: list[FinalRun] = field(default_factory=list)
    passed_over: list[Epoch] = field(default_factory=list)
    warmed_up: bool = False
