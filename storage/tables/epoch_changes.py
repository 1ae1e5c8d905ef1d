"""Changes a subject's blocks. Each change first folds their entries of the log into them."""

from bisect import bisect_right, insort
from collections.abc import Sequence
from itertools import groupby
from typing import Literal

from storage.encoding import log_entries
from storage.encoding.log_entries import Entry
from storage.encoding.rows import Changes, Code, Rows, joined
from storage.journal import Db
from storage.tables import epoch_blocks, epoch_log, progress
from storage.tables.epochs import END_OF_TIME, read_epochs, read_rows, unfolded_entries
from stream_scoring.engine.events import Provisional, Update
from stream_scoring.epochs import LONGEST_EPOCH, Epoch, State, jitter_tolerance

Repeat = Literal["duplicate", "clashing", "late"]


def fold(db: Db, subject: int, then: Changes | None = None) -> None:
    epoch_blocks.apply(db, subject, log_entries.decode(_take_entries(db, subject)))
    if then:
        epoch_blocks.apply(db, subject, then)


def add_states(db: Db, subject: int, update: Update) -> None:
    """Straight into the blocks. The log is for many subjects with a few epochs each."""
    entries = [*_take_entries(db, subject), log_entries.encode(update)]
    epoch_blocks.apply(db, subject, log_entries.decode(entries))


def _take_entries(db: Db, subject: int) -> list[Entry]:
    state = progress.get_progress(db, subject)
    if not (state and state.first_batch):
        return []
    progress.mark_folded(db, subject)
    return epoch_log.read_entries(db, subject, state.last_batch, 0)


def empty_log(db: Db) -> None:
    """Fold everyone's entries, so that the other tables can be copied to another journal."""
    last_batch = epoch_log.extent(db).last_batch
    progress.take_in_tail(db, epoch_log.whole_tail(db))
    epoch_log.shorten_tail(db, last_batch)
    for subject in progress.unfolded_subjects(db, unfolded_since=last_batch):
        fold(db, subject)
    epoch_log.delete_before(db, last_batch + 1, END_OF_TIME)
    db.execute("UPDATE progress SET last_batch = 0")


def delete_epochs(db: Db, subject: int, start: int, end: int = END_OF_TIME) -> None:
    fold(db, subject)
    epoch_blocks.delete(db, subject, start, end)


def add_repeats(db: Db, subject: int, epochs: Sequence[Epoch]) -> list[Repeat]:
    """Classify epochs whose time was already scored. Where that was missing, store them as late."""
    if _are_logged(db, subject, epochs):
        return ["duplicate"] * len(epochs)
    kinds: list[Repeat] = []
    for _, group in groupby(epochs, lambda epoch: epoch.time // 86_400):
        near = list(group)
        span = min(e.time for e in near) - LONGEST_EPOCH, max(e.time for e in near) + LONGEST_EPOCH
        known, late = read_epochs(db, subject, *span), dict[int, Epoch]()
        kinds += [_classify(epoch, known, late) for epoch in near]
        if late:
            stored = joined(list(read_rows(db, subject, *span, with_probabilities=True)))
            fold(db, subject, Changes(_late_rows(late, stored)))
    return kinds


def _are_logged(db: Db, subject: int, epochs: Sequence[Epoch]) -> bool:
    """A quick way to find that all are duplicates, as a broker's redeliveries nearly always are."""
    since = min((epoch.time for epoch in epochs), default=END_OF_TIME)
    entries = unfolded_entries(db, progress.get_progress(db, subject), since)
    return log_entries.holds_all(entries, epochs)


def _classify(epoch: Epoch, known: list[Epoch], late: dict[int, Epoch]) -> Repeat:
    """A late epoch is added to both `known` and `late`."""
    if epoch.count is None and not epoch.off_wrist:
        return "duplicate"
    latest_start = epoch.time + jitter_tolerance(epoch.seconds)
    place = bisect_right(known, latest_start, key=_time_of) - 1
    if place >= 0 and (row := known[place]).time + row.seconds > latest_start:
        is_near = abs(row.time - epoch.time) <= jitter_tolerance(row.seconds)
        is_same = is_near and row.seconds == epoch.seconds
        if row.count is not None or (epoch.count is None and row.off_wrist):
            return "duplicate" if is_same and epoch.count in (row.count, None) else "clashing"
        epoch = epoch._replace(time=row.time) if is_same else epoch
    place = bisect_right(known, epoch.time, key=_time_of) - 1
    if place >= 0 and known[place].time == epoch.time:
        flag = known.pop(place).off_wrist
        epoch = epoch if flag is None else epoch._replace(off_wrist=flag)
    insort(known, epoch, key=_time_of)
    late[epoch.time] = epoch
    return "late"


def _time_of(epoch: Epoch) -> int:
    return epoch.time


def _late_rows(late: dict[int, Epoch], stored: Rows) -> Rows:
    """They keep the states that they have, and a new row is missing on both tracks."""
    missing = (State.MISSING, State.MISSING, None, None, False)
    update = Update([Provisional(epoch, *missing) for epoch in late.values()])
    rows = log_entries.decode([log_entries.encode(update)]).rows
    rows.codes[[Code.FINAL, Code.REST_FINAL]] = State.MISSING
    if stored:
        places, is_there = stored.places_of(rows.time)
        rows.codes[Code.WARMING_UP :, is_there] = stored.codes[Code.WARMING_UP :, places[is_there]]
    rows.codes[Code.LATE] = 1
    return rows
