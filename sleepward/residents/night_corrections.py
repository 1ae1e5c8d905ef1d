"""Staff set a night's bed and get-up times, or exclude it. Either takes effect at once."""

from datetime import date

from sleepward.residents import recomputation
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.queries.expiry import retained_from
from storage.tables import exclusions, summaries
from storage.tables.epochs import next_epoch_time
from storage.tables.subjects import Subject
from stream_scoring.daily.night_search import NightSearch
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.errors import ConflictError, InputError, NotFoundError


def add_diary(tx: WriteTransaction, resident: Subject, entries: list[DiaryEntry]) -> None:
    for entry in entries:
        _check(entry)
        summaries.add_diary_entry(tx.db, resident.key, entry)
    since = min((entry.bed_time for entry in entries), default=tx.time)
    # An entry can also have replaced one that began a day before it.
    if next_epoch_time(tx.db, resident.key, since - 86_400) <= tx.time:
        recomputation.after_corrected_night(tx, resident, since - 86_400)


def correct_night(
    tx: WriteTransaction, resident: Subject, evening: date, times: DiaryEntry | None, excluded: bool
) -> None:
    """This replaces the night's earlier corrections. With neither, it is as measured again."""
    db, key = tx.db, resident.key
    if not any(night.date == evening.isoformat() for night in summaries.read_nights(db, key)):
        raise NotFoundError(f"{resident.id} has no night of {evening}")
    start = _search(tx, resident, evening).day.start
    if start < retained_from(db, key):
        raise ConflictError("that night's epochs are past their retention, so it cannot be changed")
    diary = summaries.read_diary(db, key, start - 86_400)
    while written := _search(tx, resident, evening, *diary).diary_night():
        for entry in [each for each in diary if written.start <= each.bed_time <= written.end]:
            summaries.delete_diary_entry(db, key, entry)
            diary.remove(entry)
    if times:
        _check(times)
        if times.get_up_time > tx.time:
            raise InputError("the get-up time lies in the future")
        if not _search(tx, resident, evening, times).diary_night():
            raise InputError(f"those times do not lie in the night that began on {evening}")
        summaries.add_diary_entry(db, key, times)
    exclusions.set_excluded(db, key, evening.isoformat(), excluded)
    recomputation.after_corrected_night(tx, resident, start)


def _search(
    tx: ReadTransaction, resident: Subject, evening: date, *diary: DiaryEntry
) -> NightSearch:
    return NightSearch(evening, tx.zone(resident.site), Policy(), 0, diary)


def _check(entry: DiaryEntry) -> None:
    if not 0 < entry.get_up_time - entry.bed_time <= 86_400:
        raise InputError("a get-up time must follow its bed time by at most 24 h")
