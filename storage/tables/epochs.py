"""Reads epochs and their states: from the blocks, with what the log has added since."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from storage.encoding import blocks, log_entries
from storage.encoding.log_entries import Entry
from storage.encoding.rows import NO_ROWS, NONE, Code, Rows, joined
from storage.journal import Db
from storage.tables import epoch_blocks, epoch_log
from storage.tables.epoch_blocks import END_OF_TIME as END_OF_TIME
from storage.tables.progress import Progress, get_progress, progress_of
from stream_scoring.daily.minutes import Minutes, ScoredEpochs
from stream_scoring.epochs import Epoch

_STATES = slice(Code.PROVISIONAL_PERMILLE)
_SECONDS_BEFORE, _SECONDS_AFTER = 180, 60  # an epoch this near a span may reach into its minutes
_BETWEEN_SPANS = 360
_CACHE_SECONDS = 8 * 86_400
_READ_BACK_SECONDS = 6 * 3600  # a short read costs little less than one of hours
_READ_AHEAD_SECONDS = 4 * 86_400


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


def read_rows(
    db: Db, subject: int, start: int, end: int = END_OF_TIME, *, with_probabilities: bool = False
) -> Iterator[Rows]:
    """In order, a block at a time. None is empty."""
    changes = log_entries.decode(unfolded_entries(db, get_progress(db, subject), start))
    changed_from = int(changes.times().min(initial=END_OF_TIME))
    decode = partial(blocks.decode, with_probabilities=with_probabilities)
    found = epoch_blocks.read_blocks(db, subject, start, end)
    for stored in filter(None, (decode(block).between(start, end) for block in found)):
        following = int(stored.time[-1]) + 1
        yield stored if following <= changed_from else changes.applied_to(stored, start, following)
        start = following
    if rest := changes.applied_to(NO_ROWS, start, end):
        yield rest


def unfolded_entries(db: Db, progress: Progress | None, since: int) -> list[Entry]:
    if not (progress and progress.first_batch):
        return []
    return epoch_log.read_entries(db, progress.subject, progress.last_batch, since)


def read_epochs(db: Db, subject: int, start: int, end: int = END_OF_TIME) -> list[Epoch]:
    return [epoch for rows in read_rows(db, subject, start, end) for epoch in rows.epochs()]


def last_epoch_time(db: Db, subject: int) -> int | None:
    parts = list(read_rows(db, subject, epoch_blocks.last_time(db, subject) or 0))
    return int(parts[-1].time[-1]) if parts else None


def next_epoch_time(db: Db, subject: int, start: int) -> int:
    return time_after(db, subject, start, 0)


def time_after(db: Db, subject: int, start: int, count: int) -> int:
    """The time of the epoch that follows the first `count` from `start`, or END_OF_TIME."""
    for rows in read_rows(db, subject, start):
        if count < len(rows):
            return int(rows.time[count])
        count -= len(rows)
    return END_OF_TIME


def epoch_lengths(db: Db, subject: int, start: int, end: int) -> list[int]:
    parts = read_rows(db, subject, start, end)
    return sorted({each for rows in parts for each in np.unique(rows.codes[Code.SECONDS]).tolist()})


def scored_rows(
    db: Db, subject: int, start: int = 0, end: int = END_OF_TIME
) -> Iterator[ScoredRow]:
    for rows in read_rows(db, subject, start, end, with_probabilities=True):
        columns = zip(
            rows.time.tolist(),
            rows.counts(),
            *map(rows.column, (Code.PROVISIONAL, Code.FINAL)),
            *map(rows.column, (Code.REST_PROVISIONAL, Code.REST_FINAL)),
            *map(rows.probabilities, (Code.PROVISIONAL_PERMILLE, Code.FINAL_PERMILLE)),
            *map(rows.probabilities, (Code.REST_PROVISIONAL_PERMILLE, Code.REST_FINAL_PERMILLE)),
            *map(rows.column, (Code.WARMING_UP, Code.STAGE_PROVISIONAL, Code.STAGE_FINAL)),
            strict=True,
        )
        yield from map(ScoredRow._make, columns)


def read_minutes(db: Db, subject: int, start: int, end: int) -> Minutes:
    """The minutes from `start` to `end`, with the best state known for each."""
    return _minutes(db, subject, get_progress(db, subject), start, end)


def read_many_minutes(db: Db, spans: Sequence[tuple[int, int, int]]) -> list[Minutes]:
    """`read_minutes` of each (subject, start, end). For speed, all are resampled as one array."""
    progress = progress_of(db, [subject for subject, _, _ in spans])
    parts, places, place = [], [], 0
    for subject, start, end in spans:
        for rows in read_packed_minutes(db, subject, progress.get(subject), start, end).rows():
            parts.append(Rows(rows.time + (place - start), rows.codes, rows.readings))
        places.append(place)
        place += max(0, end - start) + _BETWEEN_SPANS
    whole = _scored_epochs(joined(parts)).minutes(0, place)
    return [
        whole.between(place, place + end - start, as_from=start)
        for place, (_, start, end) in zip(places, spans, strict=True)
    ]


def _minutes(db: Db, subject: int, progress: Progress | None, start: int, end: int) -> Minutes:
    return read_packed_minutes(db, subject, progress, start, end).minutes()


class PackedMinutes(NamedTuple):
    """What the journal holds of the minutes from `start` to `end`, for any process to decode."""

    start: int
    end: int
    blocks: list[bytes]
    entries: list[Entry]

    def minutes(self) -> Minutes:
        return _scored_epochs(joined(self.rows())).minutes(self.start, self.end)

    def rows(self) -> list[Rows]:
        """With only states and counts."""
        start, end = self.start - _SECONDS_BEFORE, self.end + _SECONDS_AFTER
        decode = partial(blocks.decode, with_probabilities=False, counts_only=True)
        parts = [rows for block in self.blocks if (rows := decode(block).between(start, end))]
        changes = log_entries.decode(self.entries)
        if len(times := changes.times()):
            changed = bisect_left(parts, times.min(), key=lambda rows: rows.time[-1])
            parts[changed:] = [changes.applied_to(joined(parts[changed:]), start, end)]
        return [Rows(rows.time, rows.codes[_STATES], rows.readings[:1]) for rows in parts]


def read_packed_minutes(
    db: Db, subject: int, progress: Progress | None, start: int, end: int
) -> PackedMinutes:
    since = start - _SECONDS_BEFORE
    found = list(epoch_blocks.read_blocks(db, subject, since, end + _SECONDS_AFTER))
    return PackedMinutes(start, end, found, unfolded_entries(db, progress, since))


def _scored_epochs(rows: Rows) -> ScoredEpochs:
    codes = rows.codes[_STATES].astype(np.int8)
    provisional, rest_provisional = codes[Code.PROVISIONAL], codes[Code.REST_PROVISIONAL]
    has_final, has_rest_final = codes[Code.FINAL] != NONE, codes[Code.REST_FINAL] != NONE
    return ScoredEpochs(
        rows.time,
        codes[Code.SECONDS].astype(np.int64),
        rows.readings[0],
        np.where(has_final, codes[Code.FINAL], provisional),
        np.where(has_rest_final, codes[Code.REST_FINAL], rest_provisional),
        (codes[Code.MARKER] == 1) & (codes[Code.LATE] == 0),
        has_final & has_rest_final,
        np.where(codes[Code.OFF_WRIST] == NONE, np.nan, codes[Code.OFF_WRIST]),
        provisional,
        rest_provisional,
    )


class MinuteReader:
    """`read_minutes` with a cache, for a caller whose spans overlap as they move forward.

    The subject's epochs must not change while it is in use. `progress` spares it a look-up, but
    must be as the journal has it now: one from before a fold links to entries that are outdated.
    """

    def __init__(self, db: Db, subject: int, progress: Progress | None = None) -> None:
        self._read = partial(_minutes, db, subject, progress or get_progress(db, subject))
        self._cached: Minutes | None = None

    def __call__(self, start: int, end: int) -> Minutes:
        cached = self._cached
        if cached is None or start > cached.end or end < cached.start:
            cached = self._read(start, end)
        if start < cached.start:
            cached = self._read(start - _READ_BACK_SECONDS, cached.start).joined(cached)
        if end > cached.end:
            kept = cached.between(max(cached.start, start - _CACHE_SECONDS), cached.end)
            cached = kept.joined(self._read(cached.end, end + _READ_AHEAD_SECONDS))
        self._cached = cached
        return cached.between(start, end)
