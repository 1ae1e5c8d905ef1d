"""Rescores that have begun and not ended, and the writing of their finals."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from storage.journal import Db
from storage.tables.epochs import END_OF_TIME
from stream_scoring.engine.events import FinalRun
from stream_scoring.epochs import Track

_COLUMNS = {
    Track.SLEEP: ("final", "final_permille"),
    Track.REST: ("rest_final", "rest_final_permille"),
    Track.STAGE: ("stage_final",),
}


class Rescore(NamedTuple):
    subject: int
    run: int  # incremented to invalidate the run in progress
    since: int
    scorer: str | None  # None: unchanged. Empty: the site's scorer.
    rest_scorer: str | None
    changed_from: int  # the earliest epoch that it has changed


class Final(NamedTuple):
    track: Track
    time: int
    values: tuple[int | None, ...]  # for the track's columns


def get_rescore(db: Db, subject: int) -> Rescore | None:
    row = db.execute("SELECT * FROM rescores WHERE subject = ?", (subject,)).fetchone()
    return row and Rescore(*row)


def save_rescore(db: Db, rescore: Rescore) -> None:
    db.execute("INSERT OR REPLACE INTO rescores VALUES (?, ?, ?, ?, ?, ?)", rescore)


def end_rescore(db: Db, subject: int) -> None:
    db.execute("DELETE FROM rescores WHERE subject = ?", (subject,))


def invalidate_rescore(db: Db, subject: int) -> None:
    """Call on adding or removing past epochs: a rescore that has passed them must start again."""
    db.execute("UPDATE rescores SET run = run + 1 WHERE subject = ?", (subject,))


def unfinished_subjects(db: Db) -> set[int]:
    return {subject for (subject,) in db.execute("SELECT subject FROM rescores")}


def newest_late_epochs(db: Db) -> dict[int, int]:
    """For each subject with late data, when the last of it began."""
    return dict(db.execute("SELECT subject, max(time) FROM epochs WHERE late GROUP BY subject"))


def time_after(db: Db, subject: int, start: int, count: int) -> int:
    """The time of the epoch that follows the first `count` from `start`, or END_OF_TIME."""
    row = db.execute(
        "SELECT time FROM epochs WHERE subject = ? AND time >= ? ORDER BY time LIMIT 1 OFFSET ?",
        (subject, start, count),
    ).fetchone()
    return int(row[0]) if row else END_OF_TIME


def late_times(db: Db, subject: int, start: int, end: int = END_OF_TIME) -> list[int]:
    rows = db.execute(
        "SELECT time FROM epochs INDEXED BY epochs_late"
        " WHERE late AND subject = ? AND time >= ? AND time < ?",
        (subject, start, end),
    )
    return [time for (time,) in rows]


def accept_late(db: Db, subject: int, times: Iterable[int]) -> None:
    db.executemany(
        "UPDATE epochs SET late = 0 WHERE subject = ? AND time = ?",
        [(subject, time) for time in times],
    )


def differing_finals(db: Db, subject: int, run: FinalRun, since: int) -> Iterator[Final]:
    """Those of `run`'s finals from `since` on that differ from the stored ones."""
    columns = _COLUMNS[run.track]
    rows = db.execute(
        f"SELECT time, {', '.join(columns)} FROM epochs"
        " WHERE subject = ? AND time >= ? AND time < ?",
        (subject, max(since, run.start), run.end),
    )
    for time, *stored in rows.fetchall():
        place, off_grid = divmod(time - run.start, run.epoch_seconds)
        chance = run.probabilities[place]
        permille = None if chance is None else int(chance * 1000 + 0.5)
        values = (run.states[place], permille)[: len(columns)]
        if not off_grid and values != tuple(stored):
            yield Final(run.track, time, values)


def finals_from(db: Db, subject: int, track: Track, start: int) -> list[Final]:
    """Empty finals, which retract the track's stored finals from `start` on."""
    columns = _COLUMNS[track]
    rows = db.execute(
        f"SELECT time FROM epochs WHERE subject = ? AND time >= ? AND {columns[0]} IS NOT NULL",
        (subject, start),
    )
    return [Final(track, time, (None,) * len(columns)) for (time,) in rows]


def replace_finals(db: Db, subject: int, finals: list[Final]) -> None:
    for track, columns in _COLUMNS.items():
        db.executemany(
            f"UPDATE epochs SET {', '.join(f'{name} = ?' for name in columns)}"
            " WHERE subject = ? AND time = ?",
            [(*final.values, subject, final.time) for final in finals if final.track == track],
        )
