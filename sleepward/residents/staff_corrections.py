"""Corrected nights and time away, together with the record of who entered them."""

from datetime import date

from sleepward.residents import away, night_corrections
from sleepward.residents.enrolment import checked_time
from sleepward.residents.staff_actions import iso, record
from sleepward.runtime.context import WriteTransaction
from storage.tables.subjects import Subject
from stream_scoring.daily.records import DiaryEntry


def add_diary(tx: WriteTransaction, who: str, resident: Subject, entries: list[DiaryEntry]) -> None:
    night_corrections.add_diary(tx, resident, entries)
    record(tx, who, "resident.diary", resident, entries=len(entries))


def correct_night(
    tx: WriteTransaction,
    who: str,
    resident: Subject,
    evening: date,
    times: DiaryEntry | None,
    excluded: bool,
) -> None:
    night_corrections.correct_night(tx, resident, evening, times, excluded)
    given = times._asdict() if times else {}
    detail = {name: iso(tx, resident.site, time) for name, time in given.items()}
    record(tx, who, "resident.night", resident, date=str(evening), excluded=excluded, **detail)


def mark_away(
    tx: WriteTransaction,
    who: str,
    resident: Subject,
    since: int | None = None,
    until: int | None = None,
) -> Subject:
    # Two carers may well press the same button, and the later must not move the start.
    since = checked_time(tx, resident.away_since if since is None else since)
    until = None if until is None else checked_time(tx, until)
    resident = away.mark_away(tx, resident, since, until)
    end = until and iso(tx, resident.site, until)
    record(tx, who, "resident.away", resident, since=iso(tx, resident.site, since), until=end)
    return resident


def mark_back(tx: WriteTransaction, who: str, resident: Subject, at: int | None = None) -> Subject:
    resident = away.mark_back(tx, resident, checked_time(tx, at))
    record(tx, who, "resident.back", resident, at=iso(tx, resident.site, at))
    return resident


def remove_away(tx: WriteTransaction, who: str, resident: Subject, since: int) -> None:
    away.remove_span(tx, resident, since)
    record(tx, who, "resident.not_away", resident, since=iso(tx, resident.site, since))
