"""The API for the dated events of a resident's care."""

from fastapi import APIRouter

from sleepward.reports import event_views
from sleepward.reports.views import Json
from sleepward.residents import care_events
from sleepward.residents.care_events import EventDetails
from sleepward.web.caller import AT_LEAST_VIEWER, Carer
from sleepward.web.route_parts import RESIDENT, TheContext
from storage.tables.subjects import find_subject

router = APIRouter(prefix=f"{RESIDENT}/events", dependencies=[AT_LEAST_VIEWER])


@router.get("")
def list_events(context: TheContext, site: str, resident: str) -> list[Json]:
    """Oldest first."""
    with context.read() as tx:
        return event_views.events(tx, find_subject(tx.db, f"{site}/{resident}"))


@router.post("", status_code=201)
def add_event(
    context: TheContext, caller: Carer, site: str, resident: str, body: EventDetails
) -> Json:
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        return event_views.event(tx, subject, care_events.add_event(tx, caller.name, subject, body))


@router.put("/{event}")
def change_event(
    context: TheContext, caller: Carer, site: str, resident: str, event: str, body: EventDetails
) -> Json:
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        changed = care_events.change_event(tx, caller.name, subject, event, body)
        return event_views.event(tx, subject, changed)


@router.delete("/{event}", status_code=204)
def remove_event(context: TheContext, caller: Carer, site: str, resident: str, event: str) -> None:
    with context.write() as tx:
        care_events.remove_event(tx, caller.name, find_subject(tx.db, f"{site}/{resident}"), event)


@router.get("/{event}/comparison")
def compare_nights(context: TheContext, site: str, resident: str, event: str) -> Json:
    """The 14 nights before and after, with 95% intervals. A difference shows no cause."""
    with context.read() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        return event_views.comparison(tx, subject, care_events.find_event(tx, subject, event))
