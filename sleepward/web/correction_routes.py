"""The API for what staff know better than the data: a night's times, and being away."""

from datetime import date

from fastapi import APIRouter
from pydantic import AwareDatetime, Field

from sleepward.reports import views
from sleepward.reports.views import Json
from sleepward.residents import staff_corrections
from sleepward.web.caller import AT_LEAST_VIEWER, Carer
from sleepward.web.route_parts import RESIDENT, Body, TheContext, unix
from storage.tables.subjects import find_subject
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.errors import InputError

router = APIRouter(dependencies=[AT_LEAST_VIEWER])


class Diary(Body):
    bed_time: AwareDatetime
    get_up_time: AwareDatetime


class NightCorrection(Body):
    bed_time: AwareDatetime | None = None
    get_up_time: AwareDatetime | None = None
    excluded: bool = False


class Away(Body):
    since: AwareDatetime | None = Field(None, description="Now, if left out")
    until: AwareDatetime | None = Field(None, description="Their return, if it is known")


class Back(Body):
    at: AwareDatetime | None = Field(None, description="Now, if left out")


@router.post(f"{RESIDENT}/diary", status_code=204)
def add_diary_entry(
    context: TheContext, caller: Carer, site: str, resident: str, body: Diary
) -> None:
    """Set the bed and get-up times of a night, past or still to come."""
    entry = DiaryEntry(int(body.bed_time.timestamp()), int(body.get_up_time.timestamp()))
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        staff_corrections.add_diary(tx, caller.name, subject, [entry])


@router.put(f"{RESIDENT}/nights/{{evening}}", status_code=204)
def correct_night(
    context: TheContext,
    caller: Carer,
    site: str,
    resident: str,
    evening: date,
    body: NightCorrection,
) -> None:
    """Give a night's true times, or exclude it. With neither, it is as measured again."""
    bed_time, get_up_time = unix(body.bed_time), unix(body.get_up_time)
    if (bed_time is None) != (get_up_time is None):
        raise InputError("give both bed_time and get_up_time, or neither")
    times = None if bed_time is None else DiaryEntry(bed_time, get_up_time or 0)
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        staff_corrections.correct_night(tx, caller.name, subject, evening, times, body.excluded)


@router.get(f"{RESIDENT}/away")
def list_away(context: TheContext, site: str, resident: str) -> list[Json]:
    """When they were away, oldest first."""
    with context.read() as tx:
        return views.away(tx, find_subject(tx.db, f"{site}/{resident}"))


@router.post(f"{RESIDENT}/away")
def mark_away(
    context: TheContext, caller: Carer, site: str, resident: str, body: Away | None = None
) -> Json:
    """No alerts, and no effect on the baseline. It replaces any time away that it overlaps."""
    since, until = (unix(body.since), unix(body.until)) if body else (None, None)
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        return views.resident(
            tx, staff_corrections.mark_away(tx, caller.name, subject, since, until)
        )


@router.delete(f"{RESIDENT}/away", status_code=204)
def remove_away(
    context: TheContext, caller: Carer, site: str, resident: str, since: AwareDatetime
) -> None:
    """Remove a time away that was entered by mistake."""
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        staff_corrections.remove_away(tx, caller.name, subject, int(since.timestamp()))


@router.post(f"{RESIDENT}/back")
def mark_back(
    context: TheContext, caller: Carer, site: str, resident: str, body: Back | None = None
) -> Json:
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        at = unix(body.at) if body else None
        return views.resident(tx, staff_corrections.mark_back(tx, caller.name, subject, at))
