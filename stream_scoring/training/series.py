"""A labelled recording as minutes: the form in which learned operators are fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_scoring.adaptive.floor import above
from stream_scoring.adaptive.person import COLUMNS, FLOORED_STATE, learn_above_floor
from stream_scoring.offline.arrays import EpochArrays
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Bools, Floats, Ints


@dataclass(frozen=True)
class Series:
    """Counts per minute, with labels of 1, 0 or NaN for unknown."""

    first_step: int
    count: Floats
    rest: Floats
    sleep: Floats
    off_wrist: Floats
    temperature: Floats

    @classmethod
    def of(cls, recording: Recording) -> Self:
        """Shorter epochs are summed, and a minute takes the commoner of its epochs' labels."""
        seconds = np.array([epoch.seconds for epoch in recording.epochs])
        flag = np.array([epoch.off_wrist for epoch in recording.epochs], np.float64)
        rate = np.where(flag == 1, np.nan, recording.count) * 60 / seconds
        halved = np.flatnonzero(seconds > 60)
        rows = np.concatenate([np.arange(len(seconds)), halved])
        minute = np.concatenate([recording.time // 60, recording.time[halved] // 60 + 1])
        first = int(minute.min())

        def mean(values: Floats) -> Floats:
            known = ~np.isnan(values[rows])
            with np.errstate(invalid="ignore"):
                totals = np.bincount(minute - first, np.where(known, values[rows], 0))
                return totals / np.bincount(minute - first, known)

        unknown = np.full(len(seconds), np.nan)
        rest, sleep = (mean(recording.labels.get(name, unknown)) for name in ("rest", "sleep"))
        rest = np.where(np.isnan(rest) & (sleep == 1), 1, rest)  # whoever sleeps is at rest
        celsius = mean(np.array([epoch.temperature for epoch in recording.epochs], np.float64))
        return cls(first, mean(rate), rest.round(), sleep.round(), mean(flag).round(), celsius)

    def __len__(self) -> int:
        return len(self.count)

    def take(self, minutes: Ints) -> Self:
        """A series that starts at the first of these minutes and runs through them in turn."""
        columns = {field.name: getattr(self, field.name)[minutes] for field in fields(self)[1:]}
        return replace(self, first_step=self.first_step + int(minutes[0]), **columns)

    def arrays(self) -> EpochArrays:
        """As a device without an off-wrist flag would send it."""
        arrays = EpochArrays.of_counts(self.count, 60, self.first_step * 60)
        return replace(arrays, channels={"temperature": self.temperature})

    def windows(self, history: int, lookahead: int) -> Floats:
        """Each minute's window, as the pipeline cuts it."""
        padded = np.pad(self.count, (history, lookahead), constant_values=np.nan)
        return sliding_window_view(padded, history + 1 + lookahead)

    def inputs(
        self, minutes: Ints, history: int, lookahead: int, profile: Floats
    ) -> tuple[Floats, Floats]:
        """These minutes' windows above the noise floor, and their rows of `person_profile`."""
        rows = profile[minutes + lookahead]
        return above(self.windows(history, lookahead)[minutes], rows[:, COLUMNS.floor, None]), rows

    def person_profile(self, lookahead: int) -> Floats:
        """What is known of the person before each minute, and before `lookahead` more."""
        steps = np.pad(self.count, (0, lookahead), constant_values=np.nan)
        state = np.zeros(1, FLOORED_STATE)
        profile = learn_above_floor(state, steps[None], np.array([self.first_step]))
        return profile.reshape(profile.shape[1:])


def spells(marks: Bools) -> Iterator[tuple[int, int]]:
    """The start and the end (exclusive) of each run of marks."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
