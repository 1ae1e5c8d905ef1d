"""A subject's stored epochs as columns, and the changes that new states make to them."""

from dataclasses import dataclass, field
from enum import IntEnum
from itertools import repeat
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from stream_scoring.epochs import Epoch, Track, tuples_of
from stream_scoring.operators import Bools, Floats, Ints

Codes = NDArray[np.int16]
NONE = -1  # of a code; a reading that is absent is NaN


class Code(IntEnum):
    """The columns that hold a small number. Blocks are stored in this order."""

    SECONDS = 0
    OFF_WRIST = 1
    MARKER = 2
    WARMING_UP = 3
    LATE = 4
    PROVISIONAL = 5
    REST_PROVISIONAL = 6
    STAGE_PROVISIONAL = 7
    FINAL = 8
    REST_FINAL = 9
    STAGE_FINAL = 10
    # Probabilities, in thousandths.
    PROVISIONAL_PERMILLE = 11
    REST_PROVISIONAL_PERMILLE = 12
    FINAL_PERMILLE = 13
    REST_FINAL_PERMILLE = 14


READINGS = ("count", "heart_rate", "light", "temperature")
FINAL_CODES = {
    Track.SLEEP: (Code.FINAL, Code.FINAL_PERMILLE),
    Track.REST: (Code.REST_FINAL, Code.REST_FINAL_PERMILLE),
    Track.STAGE: (Code.STAGE_FINAL,),
}


def permille(probability: float | None) -> int:
    return NONE if probability is None else int(probability * 1000 + 0.5)


def packed_features(features: dict[str, float]) -> bytes:
    # Scorers read features in single precision, so storing them that way loses nothing.
    packed: bytes = msgpack.packb(features, use_single_float=True)
    return packed


@dataclass(slots=True)
class Rows:
    """In order of time, except while they are being put together."""

    time: Ints
    codes: Codes  # (Code, rows)
    readings: Floats  # (READINGS, rows)
    features: dict[int, bytes] = field(default_factory=dict)  # by time

    @classmethod
    def blank(cls, time: Ints) -> "Rows":
        codes = np.full((len(Code), len(time)), NONE, np.int16)
        codes[Code.WARMING_UP : Code.LATE + 1] = 0
        return cls(time, codes, np.full((len(READINGS), len(time)), np.nan))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: slice | Bools | Ints) -> "Rows":
        part = Rows(self.time[which], self.codes[:, which], self.readings[:, which])
        if all_features := self.features:
            times = part.time.tolist()
            part.features = {time: all_features[time] for time in times if time in all_features}
        return part

    def between(self, start: int, end: int) -> "Rows":
        if not len(self) or (start <= self.time[0] and self.time[-1] < end):
            return self
        return self[slice(*self.time.searchsorted((start, end)))]

    def in_order(self) -> "Rows":
        """Of two rows with one time, the later stands."""
        if (self.time[1:] > self.time[:-1]).all():
            return self
        return self[len(self) - 1 - np.unique(self.time[::-1], return_index=True)[1]]

    def places_of(self, times: Ints) -> tuple[Ints, Bools]:
        """Where each time is among the rows, and whether it is there."""
        places = np.minimum(self.time.searchsorted(times), len(self) - 1)
        return places, self.time[places] == times

    def column(self, code: Code) -> list[int | None]:
        return _listed(self.codes[code], self.codes[code] == NONE)

    def counts(self) -> list[float | None]:
        return _listed(self.readings[0], np.isnan(self.readings[0]))

    def probabilities(self, code: Code) -> list[float | None]:
        return _listed(self.codes[code] / 1000, self.codes[code] == NONE)

    def epochs(self) -> list[Epoch]:
        times = self.time.tolist()
        count, *further = (_listed(values, np.isnan(values)) for values in self.readings)
        packed = map(self.features.get, times)
        features = (each and msgpack.unpackb(each) for each in packed) if self.features else _NONES
        flags = self.column(Code.OFF_WRIST), self.column(Code.MARKER)
        columns = times, self.codes[Code.SECONDS].tolist(), count, *flags, *further, features
        return list(tuples_of(Epoch, *columns))


_NONES = repeat(None)
NO_ROWS = Rows.blank(np.empty(0, np.int64))


def joined(parts: list[Rows]) -> Rows:
    parts = [part for part in parts if len(part)]
    if len(parts) < 2:
        return parts[0] if parts else NO_ROWS
    return Rows(
        np.concatenate([part.time for part in parts]),
        np.concatenate([part.codes for part in parts], axis=1),
        np.concatenate([part.readings for part in parts], axis=1),
        {time: packed for part in parts for time, packed in part.features.items()},
    )


class Finals(NamedTuple):
    time: Ints
    track: Ints
    state: Ints
    permille: Ints


NO_FINALS = Finals(*[NO_ROWS.time] * 4)


class Changes(NamedTuple):
    """Rows that are new or replace others, and then finals for any rows."""

    rows: Rows = NO_ROWS
    finals: Finals = NO_FINALS

    def times(self) -> Ints:
        return np.concatenate([self.rows.time, self.finals.time])

    def applied_to(self, stored: Rows, start: int, end: int) -> Rows:
        """`stored` holds all the rows from `start` to `end`, and may be changed in place."""
        rows = joined([stored, self.rows.between(start, end)]).in_order()
        if len(rows) and len(self.finals.time):
            places, is_there = rows.places_of(self.finals.time)
            for track, codes in FINAL_CODES.items():
                which = is_there & (self.finals.track == track)
                for code, values in zip(codes, self.finals[2:], strict=False):
                    rows.codes[code, places[which]] = values[which]
        return rows


def _listed(values: NDArray[np.generic], is_absent: Bools) -> list[Any]:
    absent = np.count_nonzero(is_absent)
    if absent == len(values):
        return [None] * absent
    listed: list[Any] = values.tolist()
    for place in np.flatnonzero(is_absent).tolist() if absent else ():
        listed[place] = None
    return listed
