"""Epochs and their states in the journal."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import msgpack
import numpy as np

from storage.journal import Db
from stream_scoring.epochs import Epoch, State, Track, jitter_tolerance
from stream_scoring.events import Update
from stream_scoring.minutes import Minutes, ScoredEpochs

END_OF_TIME = 2**40
Repeat = Literal["duplicate", "clashing", "late"]

_READINGS = "time, seconds, count, off_wrist, marker, heart_rate, light, features"
_PERMILLE = "round(? * 1000)"  # a probability as a small integer takes a quarter of the room
_Final = tuple[int | None, float | None]
_NONE = (None, None)
_KEPT_SECONDS = 8 * 86_400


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
    new_rows: list[tuple[object, ...]] = []
    older_finals: tuple[list[tuple[object, ...]], ...] = ([], [], [])
    for subject, update in updates:
        sleep, rest, _ = finals = [dict[int, _Final]() for _ in Track]
        for run in update.finals:
            values = zip(run.states, run.probabilities, strict=True)
            finals[run.track].update(zip(run.times, values, strict=True))
        new_rows += [
            (
                subject,
                *_packed(new[0]),
                *new[1:],
                *sleep.pop(new[0][0], _NONE),
                *rest.pop(new[0][0], _NONE),
            )
            for new in update.provisionals
        ]
        for rows, left in zip(older_finals, finals, strict=True):
            rows.extend((*final, subject, time) for time, final in left.items())
    db.executemany(
        f"INSERT OR REPLACE INTO epochs (subject, {_READINGS}, provisional, rest_provisional,"
        " provisional_permille, rest_provisional_permille, warming_up, stage_provisional,"
        " final, final_permille, rest_final, rest_final_permille)"
        f" VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, {_PERMILLE}, {_PERMILLE}, ?, ?,"
        f" ?, {_PERMILLE}, ?, {_PERMILLE})",
        new_rows,
    )
    for column, rows in zip(("final", "rest_final"), older_finals, strict=False):
        db.executemany(
            f"UPDATE epochs SET {column} = ?, {column}_permille = {_PERMILLE}"
            " WHERE subject = ? AND time = ?",
            rows,
        )
    db.executemany(
        "UPDATE epochs SET stage_final = ?1 WHERE subject = ?3 AND time = ?4",
        older_finals[Track.STAGE],
    )


def _packed(epoch: Epoch) -> tuple[object, ...]:
    if epoch.features is None:
        return epoch
    # Scorers read single precision, so nothing that they could see is lost.
    return (*epoch[:-1], msgpack.packb(epoch.features, use_single_float=True))


def add_repeat(db: Db, subject: int, epoch: Epoch) -> Repeat:
    """File an epoch whose place was already scored. Its count is kept if the place had none."""
    if epoch.count is None:
        return "duplicate"
    latest_start = epoch.time + jitter_tolerance(epoch.seconds)
    row = db.execute(
        "SELECT time, seconds, count FROM epochs WHERE subject = ? AND time <= ?"
        " ORDER BY time DESC LIMIT 1",
        (subject, latest_start),
    ).fetchone()
    if row and row[0] + row[1] > latest_start:
        time, seconds, count = row
        is_same = seconds == epoch.seconds and abs(time - epoch.time) <= jitter_tolerance(seconds)
        if count is not None:
            return "duplicate" if is_same and count == epoch.count else "clashing"
        epoch = epoch._replace(time=time) if is_same else epoch
    db.execute(
        f"INSERT INTO epochs (subject, {_READINGS}, provisional, rest_provisional, final,"
        " rest_final, warming_up, late) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0, 1)"
        " ON CONFLICT DO UPDATE SET late = 1, count = excluded.count, marker = excluded.marker,"
        " off_wrist = coalesce(off_wrist, excluded.off_wrist),"
        " heart_rate = excluded.heart_rate, light = excluded.light, features = excluded.features",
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
    rows = db.execute(
        "SELECT time, seconds, count, coalesce(final, provisional),"
        " coalesce(rest_final, rest_provisional), marker IS 1 AND NOT late,"
        " final IS NOT NULL AND rest_final IS NOT NULL"
        " FROM epochs WHERE subject = ? AND time >= ? AND time < ? ORDER BY time",
        (subject, start - 180, end + 60),
    ).fetchall()
    time, seconds, count, sleep, rest, marker, final = np.array(rows, np.float64).reshape(-1, 7).T
    return ScoredEpochs(
        time.astype(np.int64),
        seconds.astype(np.int64),
        count,
        sleep.astype(np.int8),
        rest.astype(np.int8),
        marker.astype(bool),
        final.astype(bool),
    ).minutes(start, end)


class MinuteReader:
    """`read_minutes` for a caller whose spans overlap as they move forward."""

    def __init__(self, db: Db, subject: int) -> None:
        self._read = partial(read_minutes, db, subject)
        self._kept: Minutes | None = None

    def __call__(self, start: int, end: int) -> Minutes:
        kept = self._kept
        if kept is None or start > kept.end or end < kept.start or end <= start:
            kept = self._read(start, end)
        if start < kept.start:
            kept = self._read(start, kept.start).joined(kept)
        if end > kept.end:
            kept = kept.joined(self._read(kept.end, end))
        self._kept = kept.between(max(kept.start, start - _KEPT_SECONDS), kept.end)
        return kept.between(start, end)
