"""Epochs and their states in the journal."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import Literal, NamedTuple

import msgpack
import numpy as np

from storage.journal import Db
from stream_scoring.daily.minutes import Minutes, ScoredEpochs
from stream_scoring.engine.events import Update
from stream_scoring.epochs import MAIN_TRACKS, Epoch, State, Track, jitter_tolerance

END_OF_TIME = 2**40
Repeat = Literal["duplicate", "clashing", "late"]

_READINGS = "time, seconds, count, off_wrist, marker, heart_rate, light, temperature, features"
# A probability as a small integer takes a quarter of the room. `round` would print and parse it.
_PERMILLE = "CAST(? * 1000 + 0.5 AS INTEGER)"
_SET_FINAL = {
    Track.SLEEP: f"final = ?, final_permille = {_PERMILLE}",
    Track.REST: f"rest_final = ?, rest_final_permille = {_PERMILLE}",
    Track.STAGE: "stage_final = ?",
}
# SQLite stores NaN as NULL, and Python binds it several times faster than None.
_NULL = math.nan
_NONE = (_NULL, _NULL)
_NO_READINGS = Epoch(0, 0, None)[3:]
_Finals = tuple[dict[int, tuple[int, float]], ...]
# Bit-packed, since two columns are read several times faster than ten. A float holds all 53 bits.
_FOR_MINUTES = """coalesce(count, -1), (time << 19) | (seconds << 12)
    | (coalesce(off_wrist, 2) << 10) | (provisional << 8) | (rest_provisional << 6)
    | (coalesce(final, provisional) << 4) | (coalesce(rest_final, rest_provisional) << 2)
    | ((marker IS 1 AND NOT late) << 1) | (final IS NOT NULL AND rest_final IS NOT NULL)"""
_BETWEEN_SPANS = 360
_CACHE_SECONDS = 8 * 86_400


class ScoredRow(NamedTuple):
    """The fields are the columns of the scored table."""

    time: int
    count: float | None  # type: ignore[assignment]  # hides tuple.count
    provisional: int
    final: int | None
    rest_provisional: int
    rest_final: int | None
    provisional_probability: float | None
    final_probability: float | None
    rest_provisional_probability: float | None
    rest_final_probability: float | None
    warming_up: bool
    experimental_stage_provisional: int | None = None
    experimental_stage_final: int | None = None


def add_states(db: Db, updates: Iterable[tuple[int, Update]]) -> None:
    """Store new epochs and new finals. A backlog brings both at once, and is written only once."""
    new_rows: list[list[object]] = []
    plain_rows: list[tuple[object, ...]] = []  # no extra readings or finals: faster to bind
    older_finals: defaultdict[tuple[Track, ...], list[tuple[object, ...]]] = defaultdict(list)
    for subject, update in sorted(updates, key=itemgetter(0)):
        finals: _Finals = ({}, {}, {})
        sleep, rest, stage = finals
        for track, start, seconds, states, probabilities in update.finals:
            of_track = finals[track]
            for state, probability in zip(states, probabilities, strict=True):
                of_track[start] = (state, _NULL if probability is None else probability)
                start += seconds
        for new in update.provisionals:
            epoch, time = new.epoch, new.epoch.time
            if (
                epoch[3:] == _NO_READINGS
                and new.stage is None
                and not (time in sleep or time in rest)
            ):
                plain_rows.append((subject, *epoch[:3], *new[1:5], int(new.warming_up)))
            else:
                row = (*_packed(epoch), *new[1:], *sleep.pop(time, _NONE), *rest.pop(time, _NONE))
                new_rows.append([subject, *[_NULL if value is None else value for value in row]])
        for time, final in sleep.items():
            if time in rest:
                older_finals[MAIN_TRACKS].append((*final, *rest.pop(time), subject, time))
            else:
                older_finals[Track.SLEEP,].append((*final, subject, time))
        for time, final in rest.items():
            older_finals[Track.REST,].append((*final, subject, time))
        for time, final in stage.items():
            older_finals[Track.STAGE,].append((final[0], subject, time))
    db.executemany(
        f"INSERT OR REPLACE INTO epochs (subject, {_READINGS}, provisional, rest_provisional,"
        " provisional_permille, rest_provisional_permille, warming_up, stage_provisional,"
        " final, final_permille, rest_final, rest_final_permille)"
        f" VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, {_PERMILLE}, {_PERMILLE}, ?, ?,"
        f" ?, {_PERMILLE}, ?, {_PERMILLE})",
        new_rows,
    )
    db.executemany(
        "INSERT OR REPLACE INTO epochs (subject, time, seconds, count, provisional,"
        " rest_provisional, provisional_permille, rest_provisional_permille, warming_up)"
        f" VALUES (?, ?, ?, ?, ?, ?, {_PERMILLE}, {_PERMILLE}, ?)",
        plain_rows,
    )
    for tracks, rows in older_finals.items():
        columns = ", ".join(_SET_FINAL[track] for track in tracks)
        db.executemany(f"UPDATE epochs SET {columns} WHERE subject = ? AND time = ?", rows)


def _packed(epoch: Epoch) -> tuple[object, ...]:
    if epoch.features is None:
        return epoch
    # Scorers read features in single precision, so storing them that way loses nothing.
    return (*epoch[:-1], msgpack.packb(epoch.features, use_single_float=True))


def add_repeat(db: Db, subject: int, epoch: Epoch) -> Repeat:
    """Classify an epoch whose time was already scored. If that was missing, store it as late."""
    if epoch.count is None and not epoch.off_wrist:
        return "duplicate"
    latest_start = epoch.time + jitter_tolerance(epoch.seconds)
    row = db.execute(
        "SELECT time, seconds, count, off_wrist FROM epochs WHERE subject = ? AND time <= ?"
        " ORDER BY time DESC LIMIT 1",
        (subject, latest_start),
    ).fetchone()
    if row and row[0] + row[1] > latest_start:
        time, seconds, count, off_wrist = row
        is_same = seconds == epoch.seconds and abs(time - epoch.time) <= jitter_tolerance(seconds)
        if count is not None or (epoch.count is None and off_wrist):
            return "duplicate" if is_same and epoch.count in (count, None) else "clashing"
        epoch = epoch._replace(time=time) if is_same else epoch
    db.execute(
        f"INSERT INTO epochs (subject, {_READINGS}, provisional, rest_provisional, final,"
        " rest_final, warming_up, late) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0, 1)"
        " ON CONFLICT DO UPDATE SET late = 1, count = excluded.count, marker = excluded.marker,"
        " seconds = excluded.seconds, off_wrist = coalesce(off_wrist, excluded.off_wrist),"
        " heart_rate = excluded.heart_rate, light = excluded.light,"
        " temperature = excluded.temperature, features = excluded.features",
        (subject, *_packed(epoch), *[int(State.MISSING)] * 4),
    )
    return "late"


def read_epochs(db: Db, subject: int, start: int, end: int = END_OF_TIME) -> list[Epoch]:
    rows = db.execute(
        f"SELECT {_READINGS} FROM epochs"
        " WHERE subject = ? AND time >= ? AND time < ? ORDER BY time",
        (subject, start, end),
    )
    return [Epoch._make((*row[:-1], row[-1] and msgpack.unpackb(row[-1]))) for row in rows]


def delete_epochs(db: Db, subject: int, since: int) -> None:
    db.execute("DELETE FROM epochs WHERE subject = ? AND time >= ?", (subject, since))


def last_epoch_time(db: Db, subject: int) -> int | None:
    (time,) = db.execute("SELECT max(time) FROM epochs WHERE subject = ?", (subject,)).fetchone()
    return None if time is None else int(time)


def next_epoch_time(db: Db, subject: int, start: int) -> int:
    (time,) = db.execute(
        "SELECT min(time) FROM epochs WHERE subject = ? AND time >= ?", (subject, start)
    ).fetchone()
    return END_OF_TIME if time is None else int(time)


def epoch_lengths(db: Db, subject: int, start: int, end: int) -> list[int]:
    rows = db.execute(
        "SELECT DISTINCT seconds FROM epochs WHERE subject = ? AND time >= ? AND time < ?",
        (subject, start, end),
    )
    return sorted(seconds for (seconds,) in rows)


def scored_rows(
    db: Db, subject: int, start: int = 0, end: int = END_OF_TIME
) -> Iterator[ScoredRow]:
    rows = db.execute(
        "SELECT time, count, provisional, final, rest_provisional, rest_final,"
        " provisional_permille / 1000.0, final_permille / 1000.0,"
        " rest_provisional_permille / 1000.0, rest_final_permille / 1000.0, warming_up,"
        " stage_provisional, stage_final"
        " FROM epochs WHERE subject = ? AND time >= ? AND time < ? ORDER BY time",
        (subject, start, end),
    )
    return map(ScoredRow._make, rows)


def read_minutes(db: Db, subject: int, start: int, end: int) -> Minutes:
    """The minutes from `start` to `end`, with the best state known for each."""
    return read_many_minutes(db, [(subject, start, end)])[0]


def read_many_minutes(db: Db, spans: Sequence[tuple[int, int, int]]) -> list[Minutes]:
    """`read_minutes` of each (subject, start, end). For speed, all are resampled as one array."""
    rows, sizes, places, place = [], [], [], 0
    for subject, start, end in spans:
        found = db.execute(
            f"SELECT {_FOR_MINUTES} FROM epochs"
            " WHERE subject = ? AND time >= ? AND time < ? ORDER BY time",
            (subject, start - 180, end + 60),
        ).fetchall()
        rows += found
        sizes.append(len(found))
        places.append(place)
        place += max(0, end - start) + _BETWEEN_SPANS
    count, packed = np.fromiter(chain.from_iterable(rows), np.float64).reshape(-1, 2).T
    bits = packed.astype(np.int64)
    shifts = np.array([place - span[1] for place, span in zip(places, spans, strict=True)], int)
    whole = ScoredEpochs(
        (bits >> 19) + np.repeat(shifts, sizes),
        bits >> 12 & 127,
        np.where(count < 0, np.nan, count),
        (bits >> 4 & 3).astype(np.int8),
        (bits >> 2 & 3).astype(np.int8),
        bits & 2 > 0,
        bits & 1 > 0,
        np.where(bits >> 11 & 1, np.nan, bits >> 10 & 1),
        (bits >> 8 & 3).astype(np.int8),
        (bits >> 6 & 3).astype(np.int8),
    ).minutes(0, place)
    return [
        whole.between(place, place + end - start, as_from=start)
        for place, (_, start, end) in zip(places, spans, strict=True)
    ]


class MinuteReader:
    """`read_minutes` with a cache, for a caller whose spans overlap as they move forward."""

    def __init__(self, db: Db, subject: int) -> None:
        self._read = partial(read_minutes, db, subject)
        self._cached: Minutes | None = None

    def __call__(self, start: int, end: int) -> Minutes:
        cached = self._cached
        if cached is None or start > cached.end or end < cached.start or end <= start:
            cached = self._read(start, end)
        if start < cached.start:
            cached = self._read(start, cached.start).joined(cached)
        if end > cached.end:
            cached = cached.joined(self._read(cached.end, end))
        self._cached = cached.between(max(cached.start, start - _CACHE_SECONDS), cached.end)
        return cached.between(start, end)
