"""The public API, for notebooks and scripts. It gives the states that the live service gives."""

import sys
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stream_scoring.engine import stream as live
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.epochs import EPOCH_LENGTHS, MAX_COUNT, STATE_NAMES, Epoch, State, Track
from stream_scoring.errors import InputError
from stream_scoring.offline.arrays import EpochArrays, final_states, provisional_states
from stream_scoring.operators import Floats, Ints
from stream_scoring.scorers.spec import DEFAULT_SCORER

__all__ = ["InputError", "Stream", "Update", "score"]

TrackName = Literal["sleep", "rest", "stage"]
MAX_SPAN_EPOCHS = 50_000_000
_NAMES = {
    Track.SLEEP: STATE_NAMES[: len(State)],
    Track.REST: ("up", "rest", *STATE_NAMES[State.OFF_WRIST : len(State)]),
    Track.STAGE: STATE_NAMES,
}
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def score(
    counts: ArrayLike,
    scorer: str = DEFAULT_SCORER,
    *,
    track: TrackName = "sleep",
    provisional: bool = False,
    epoch_seconds: int | None = None,
    start: datetime | None = None,
    temperature: ArrayLike | None = None,
) -> Any:
    """The state of each epoch of a recording.

    `counts` is a list, an array or a pandas Series, with NaN or None where missing. `scorer` is a
    SPEC, such as "sadeh+webster-rules". States are the final ones, unless `provisional`.

    A Series with a DatetimeIndex gives its own times, and may have gaps. Otherwise epochs last
    `epoch_seconds` (60) and follow each other from `start` (a midnight). The clock matters to
    how short epochs are summed, and to when some scorers update what they have learned.
    `temperature` is the skin's in °C, for each count. It helps to find an empty wrist.

    Returns an array of names, or for a Series a categorical Series on the same index: "sleep" or
    "wake" on the sleep track, "rest" or "up" on the rest track, the scorer's own stages on the
    stage track, and "off_wrist" or "missing" on any. Raises `InputError` for bad input.

    >>> score([0, 0, 0, 900, 800, None], "oakley").tolist()
    ['sleep', 'sleep', 'wake', 'wake', 'wake', 'missing']
    """
    pandas = sys.modules.get("pandas")  # whoever holds a Series has imported it
    series: Any = counts if pandas and isinstance(counts, pandas.Series) else None
    values = _checked(counts if series is None else series.array)
    channels = {} if temperature is None else {"temperature": _celsius(temperature, len(values))}
    places, first = None, _unix_seconds(start)
    if pandas and series is not None and isinstance(series.index, pandas.DatetimeIndex):
        if start is not None:
            raise InputError("a Series with a DatetimeIndex gives its own start")
        first, epoch_seconds, places = _grid_of(series.index, epoch_seconds)
    if places is not None:
        values = _spread(values, places)
        channels = {name: _spread(given, places) for name, given in channels.items()}
    chosen, seconds = _track(track), _epoch_length(epoch_seconds)
    run = provisional_states if provisional else final_states
    epochs = replace(EpochArrays.of_counts(values, seconds, first), channels=channels)
    both = run(_pipeline(scorer, seconds, chosen), epochs)
    states = both[int(chosen == Track.REST), slice(None) if places is None else places]
    if pandas and series is not None:
        names = pandas.Categorical.from_codes(states, dtype=_categories(chosen), validate=False)
        return pandas.Series(names, series.index, name=track, copy=False)
    return np.array(_NAMES[chosen]).take(states)


class Update(NamedTuple):
    """What one epoch brought: its own provisional state, and the next final states in order."""

    provisional: str
    finals: list[str]


class Stream:
    """Scores one person epoch by epoch. The arguments and the states are those of `score`.

    >>> stream = Stream("oakley")
    >>> [stream.push(count) for count in (0, 0, 0)][-1]
    Update(provisional='sleep', finals=['sleep'])
    >>> stream.close()
    ['sleep', 'sleep']
    """

    def __init__(
        self,
        scorer: str = DEFAULT_SCORER,
        *,
        track: TrackName = "sleep",
        epoch_seconds: int = 60,
        start: datetime | None = None,
    ) -> None:
        self._track, self._seconds = _track(track), _epoch_length(epoch_seconds)
        self._time, self._is_closed = _unix_seconds(start), False
        _pipeline(scorer, self._seconds, self._track)
        # The engine always fills the main tracks, so beside stages it gets the cheapest scorer.
        staged = self._track == Track.STAGE
        specs = ("oakley", "oakley", scorer) if staged else (scorer, scorer)
        self._stream = live.Stream(Scoring(*specs))

    def push(self, count: float | None, temperature: float | None = None) -> Update:
        """Take the next epoch's count, None or NaN if it is missing, and its temperature in °C."""
        if self._is_closed:
            raise InputError("the stream is closed")
        (value,) = _checked([count]).tolist()  # type: ignore[arg-type]
        epoch = Epoch(self._time, self._seconds, None if np.isnan(value) else value)
        if temperature is not None:
            epoch = epoch._replace(temperature=float(_celsius([temperature], 1)[0]))
        self._time += self._seconds
        (first,), finals = self._advance([epoch])
        return Update(first, finals)

    def close(self) -> list[str]:
        """End the recording, and return the final states that were still to come."""
        self._is_closed = True
        return self._advance([])[1]

    def _advance(self, epochs: list[Epoch]) -> tuple[list[str], list[str]]:
        timing, names = live.Timing(grace_seconds=1, settle_seconds=0), _NAMES[self._track]
        update = advance({self._stream: epochs}, 0, timing, close=self._is_closed)[self._stream]
        return (
            [names[getattr(each, self._track.name.lower())] for each in update.provisionals],
            [names[s] for run in update.finals if run.track == self._track for s in run.states],
        )


def _pipeline(spec: str, epoch_seconds: int, track: Track) -> Pipeline:
    if not isinstance(spec, str):
        raise InputError(f"the scorer must be a SPEC such as 'sadeh', not {spec!r}")
    pipeline = Pipeline(spec, epoch_seconds, staging=track == Track.STAGE)
    scorer = pipeline.chain.scorer
    if track == Track.STAGE and not scorer.has_stages:
        raise InputError(f"{scorer.name} gives no sleep stages")
    if track != Track.STAGE and scorer.only_stages:
        raise InputError(f"{scorer.name} gives only sleep stages; pass track='stage'")
    return pipeline


def _track(name: str) -> Track:
    if name not in ("sleep", "rest", "stage"):
        raise InputError(f"the track must be 'sleep', 'rest' or 'stage', not {name!r}")
    return Track[name.upper()]


def _epoch_length(seconds: float | None) -> int:
    if seconds is None:
        return 60
    if seconds not in EPOCH_LENGTHS:
        raise InputError(f"epochs must last one of {EPOCH_LENGTHS} seconds, not {seconds!r}")
    return int(seconds)


def _unix_seconds(start: datetime | None) -> int:
    if start is None:
        return 0
    if not isinstance(start, datetime):
        raise InputError(f"start must be a datetime, not {start!r}")
    return int((start if start.tzinfo else start.replace(tzinfo=UTC)).timestamp())


def _checked(counts: ArrayLike) -> Floats:
    try:
        if isinstance(counts, np.ma.MaskedArray):
            counts = np.where(counts.mask, np.nan, counts.data)
        values = np.asarray(counts, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"counts must be numbers: {error}") from None
    if values.ndim != 1:
        raise InputError(f"counts must have one dimension, not {values.ndim}")
    if (wrong := (values < 0) | (values > MAX_COUNT)).any():
        raise InputError(f"counts must be from 0 to {MAX_COUNT:g}, not {values[wrong][0]:g}")
    return values


def _celsius(temperature: ArrayLike, size: int) -> Floats:
    try:
        values = np.asarray(temperature, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"temperatures must be numbers: {error}") from None
    if values.shape != (size,):
        raise InputError(f"give one temperature for each of the {size} counts, not {values.size}")
    return values


def _spread(values: Floats, places: Ints) -> Floats:
    grid = np.full(places[-1] + 1, np.nan)
    grid[places] = values
    return grid


def _grid_of(index: Any, epoch_seconds: int | None) -> tuple[int, int | None, Ints | None]:
    """A DatetimeIndex's start and epoch length, and each row's place if there are gaps."""
    ticks, per_second = index.asi8, _TICKS_PER_SECOND[index.unit]
    if index.hasnans:
        raise InputError("the index has a missing time")
    if len(ticks) < 2:
        return int(ticks.sum() // per_second), epoch_seconds, None
    steps = np.diff(ticks)
    if steps.min() <= 0:
        raise InputError(f"times must rise, and {index[1 + (steps <= 0).argmax()]} does not")
    seconds = _epoch_length(epoch_seconds or float(steps.min() / per_second))
    first, step = int(ticks[0] // per_second), seconds * per_second
    if steps.min() == steps.max() == step:
        return first, seconds, None
    places, off_grid = np.divmod(ticks - ticks[0], step)
    if off_grid.any():
        raise InputError(f"{index[(off_grid > 0).argmax()]} is off the grid of {seconds} s epochs")
    if places[-1] >= MAX_SPAN_EPOCHS:
        raise InputError(f"the index spans more than {MAX_SPAN_EPOCHS:,} epochs")
    return first, seconds, places


@cache
def _categories(track: Track) -> Any:
    return sys.modules["pandas"].CategoricalDtype(_NAMES[track])
