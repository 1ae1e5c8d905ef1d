"""What a scorer, a rescorer and a wear detector must provide.

An operator is a pure function of *windows*: arrays whose last axis is time, oldest first, and whose
leading axes are independent rows, from any mix of subjects and moments. The pipeline cuts the
windows, so an operator cannot see further ahead than it declares. NaN means missing, flagged
off-wrist, or beyond either end of the recording.

A row's result must be the same to the last bit whatever other rows come with it. So add in a fixed
order, or keep to whole numbers: `np.sum` and matrix products pick their order by shape.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]
Records = NDArray[np.void]


class SpecOptions(BaseModel):
    """The options that a SPEC may give an operator."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Scores(NamedTuple):
    """A scorer's answer. Each array has the windows' leading shape."""

    sleep: Bools
    rest: Bools
    sleep_probability: Floats | None = None
    rest_probability: Floats | None = None
    warming_up: Bools | None = None
    stage: Ints | None = None  # `State.WAKE` or a `SleepStage`, from a scorer that `has_stages`


class Operator(ABC):
    """`history` and `lookahead` count steps before and after the scored one."""

    name: ClassVar[str]
    source: ClassVar[str]
    options_model: ClassVar[type[SpecOptions]] = SpecOptions

    history: int
    lookahead: int

    def __init__(self, options: Any, step_seconds: int) -> None:
        self.options = options
        self.step_seconds = step_seconds


class CountOperator(Operator):
    """An operator that reads counts, and may keep a small recursive state for each subject."""

    state_dtype: np.dtype[np.void] = np.dtype([])
    profile_size: int = 0
    channels: tuple[str, ...] = ()  # further readings; see `Epoch.reading`

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        """Fold `steps` (subjects, n) into `state` (subjects,), in place, and return the profile.

        The profile has shape (subjects, n + 1, profile_size). Entry i sums up the steps *before*
        step i, and n may be 0. A new state is all zeros. `first_step` numbers each subject's first
        step from 1970. The numbers may jump forward over a gap, so a day or more of missing steps
        must leave the same state as a jump over them.
        """
        return np.empty((steps.shape[0], steps.shape[-1] + 1, 0))


class Scorer(CountOperator):
    """Counts in, states out.

    A scorer that names further `channels` (see `Epoch.reading`) gets an axis for them just before
    time, in its windows and in `learn`'s steps: counts first, then each channel, NaN where absent.
    """

    has_stages: bool = False
    only_stages: bool = False  # experimental, so refused on the tracks that nights and alerts read
    per_person: bool = False  # its model was fitted to scaled counts; see `PerPerson`
    needs_counts: bool = True  # if not, an epoch with any further channel is scored without one

    @classmethod
    def step_for(cls, epoch_seconds: int) -> int:
        """The step that the scorer works in, given a device's epoch length; at least half that."""
        return 60

    def default_wear_detector(self) -> "WearDetector | None":
        """The detector to run beside this scorer when the SPEC names none."""
        return None

    def summarise(self, epochs: Floats) -> Floats:
        """One step's value from its epochs: their sum, made up for any that are missing."""
        size = epochs.shape[-1]
        return epochs[..., 0] if size == 1 else weighted_sum(epochs, (1,) * size)

    def summarise_channel(self, channel: str, epochs: Floats) -> Floats:
        """The same for a further channel: the mean of the epochs that have it."""
        size: int = epochs.shape[-1]
        return weighted_sum(epochs, (1,) * size) / size

    @abstractmethod
    def final(self, windows: Floats, profile: Floats) -> Scores:
        """Score step `history` of each window. The profile is that of the window's newest step."""

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        """Score the last step of windows of `history + 1` steps."""
        return self.final(with_unknown_future(windows, self.lookahead), profile)

    def provisional_and_final(self, windows: Floats, profile: Floats) -> tuple[Scores, Scores]:
        """Both from `final`'s windows. A scorer overrides this if the two can share work."""
        provisional = self.provisional(windows[..., self.lookahead :], profile)
        return provisional, self.final(windows, profile)


class Rescorer(Operator):
    """States in, states out. Windows hold 1 for sleep, 0 for wake and NaN for neither."""

    @abstractmethod
    def final(self, windows: Floats) -> Bools:
        """Whether step `history` of each window is sleep."""

    def provisional(self, windows: Floats) -> Bools:
        """The same for the last step of windows of `history + 1` provisional states."""
        return self.final(with_unknown_future(windows, self.lookahead))


class WearDetector(CountOperator):
    """Finds an empty wrist where the device has no flag. It runs beside the scorer, on its steps.

    Its profile is that of the scored step, and is stored as float32 while the step waits. Its
    `channels` reach `learn` alone, laid out as for a `Scorer`.
    """

    def learn_beside(
        self, scorer_profile: Floats, state: Records, steps: Floats, first_step: Ints
    ) -> Floats:
        """`learn`. A scorer's own detector can build on what the scorer has just learned."""
        return self.learn(state, steps, first_step)

    @abstractmethod
    def final(self, windows: Floats, profile: Floats) -> tuple[Bools, Ints]:
        """Whether step `history` is off the wrist, and how many later steps settle that.

        Steps that have not arrived are NaN, and the step is asked about again until that many
        have. Neither result may depend on anything later than the number returned.
        """

    @abstractmethod
    def provisional(self, windows: Floats, profile: Floats) -> Bools:
        """Whether the last step of windows of `history + 1` steps is off the wrist."""


def with_unknown_future(windows: Floats, steps: int) -> Floats:
    future = np.full((*windows.shape[:-1], steps), np.nan)
    return np.concatenate([windows, future], axis=-1)


def weighted_sum(windows: Floats, weights: tuple[int, ...]) -> Floats:
    """The weighted sum of each window, with missing steps taken to be like the others.

    Whole weights keep a sum that lands on a threshold exact. A window with no data gives NaN.
    """
    total = np.zeros(windows.shape[:-1])
    for position, weight in enumerate(weights):
        total += windows[..., position] if weight == 1 else windows[..., position] * weight
    if len(weights) > 1 and (gaps := np.isnan(total)).any():
        # Cumulative sums, because they add in order.
        with_gaps = windows[gaps] * weights
        missing = np.isnan(with_gaps)
        with_gaps[missing] = 0
        with np.errstate(invalid="ignore", divide="ignore"):
            total[gaps] = with_gaps.cumsum(axis=-1)[:, -1] * (sum(weights) / (~missing @ weights))
    return total
