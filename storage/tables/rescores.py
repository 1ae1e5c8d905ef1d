"""Rescores that have begun and not ended, and the writing of their finals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from storage.encoding.rows import FINAL_CODES, NONE, Changes, Code, Finals, joined, permille
from storage.journal import Db
from storage.tables.epoch_changes import fold
from storage.tables.epochs import END_OF_TIME, read_rows
from stream_scoring.engine.events import FinalRun
from stream_scoring.epochs import Track


class Rescore(NamedTuple):
    subject: int
    run: int  # incremented to invalidate the run in progress
    since: int
    scorer: str | None  # None: unchanged. Empty: the site's scorer.
    rest_scorer: str | None
    changed_from: int  # the earliest epoch that it has changed


class Final(NamedTuple):
    time: int
    track: Track
    state: int = NONE
    permille: int = NONE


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


def late_times(db: Db, subject: int, start: int, end: int = END_OF_TIME) -> list[int]:
    parts = read_rows(db, subject, start, end)
    return [time for rows in parts for time in rows.time[rows.codes[Code.LATE] > 0].tolist()]


def accept_late(db: Db, subject: int, times: Sequence[int]) -> None:
    if times:
        parts = read_rows(db, subject, min(times), max(times) + 1, with_probabilities=True)
        rows = joined([rows[np.isin(rows.time, times)] for rows in parts])
        rows.codes[Code.LATE] = 0
        fold(db, subject, Changes(rows))


def differing_finals(db: Db, subject: int, run: FinalRun, since: int) -> Iterator[Final]:
    """Those of `run`'s finals from `since` on that differ from the stored ones."""
    codes = list(FINAL_CODES[run.track])
    for rows in read_rows(db, subject, max(since, run.start), run.end, with_probabilities=True):
        for time, stored in zip(rows.time.tolist(), rows.codes[codes].T.tolist(), strict=True):
            place, off_grid = divmod(time - run.start, run.epoch_seconds)
            values = [run.states[place], permille(run.probabilities[place])][: len(codes)]
            if not off_grid and values != stored:
                yield Final(time, run.track, *values)


def finals_from(db: Db, subject: int, track: Track, start: int) -> list[Final]:
    """Empty finals, which retract the track's stored finals from `start` on."""
    return [
        Final(time, track)
        for rows in read_rows(db, subject, start)
        for time in rows.time[rows.codes[FINAL_CODES[track][0]] != NONE].tolist()
    ]


def replace_finals(db: Db, subject: int, finals: list[Final]) -> None:
    if finals:
        fold(db, subject, Changes(finals=Finals(*np.array(finals, np.int64).T)))
