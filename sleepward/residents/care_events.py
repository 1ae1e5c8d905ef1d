"""Staff record, change and remove the dated events of a resident's care."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from ingest.messages.fields import EARLIEST_TIME
from sleepward.residents.enrolment import one_line
from sleepward.residents.recomputation import repair_influx
from sleepward.residents.staff_actions import iso, record
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.influx.line_protocol import milliseconds_of
from storage.influx.schema import event_points
from storage.tables.care_events import CareEvent, Kind, delete_event, read_events, save_event
from storage.tables.subjects import Subject
from stream_scoring.daily.clock import local_date, local_time
from stream_scoring.errors import ConflictError, InputError, NotFoundError

MAX_EVENTS = 1000
MAX_NOTE_LENGTH = 200
_CLOCK_SLACK_SECONDS = 300  # a carer's watch may be ahead of ours


def _date_or_time(text: object) -> date | datetime:
    """Left to pydantic, midnight would become a date, and a number a time."""
    for parse in (date.fromisoformat, datetime.fromisoformat):
        try:
            return parse(str(text) if isinstance(text, str | date) else "")
        except ValueError:
            continue
    raise ValueError("must be a date such as 2026-03-01, or a time such as 2026-03-01T14:30")


class EventDetails(BaseModel):
    """What is left out stays as it was. A new event needs a kind, and is dated now."""

    model_config = ConfigDict(extra="forbid")

    kind: Kind | None = None
    at: Annotated[datetime | date, BeforeValidator(_date_or_time)] | None = Field(
        None, description="A date, or a time. Without an offset, it is the site's."
    )
    note: Annotated[str, Field(max_length=MAX_NOTE_LENGTH), AfterValidator(one_line)] | None = None


def find_event(tx: ReadTransaction, resident: Subject, event_id: str) -> CareEvent:
    for event in read_events(tx.db, resident.key):
        if event.id == event_id:
            return event
    raise NotFoundError(f"{resident.id} has no such event; it may have been removed")


def add_event(
    tx: WriteTransaction, who: str, resident: Subject, details: EventDetails
) -> CareEvent:
    if details.kind is None:
        raise InputError("kind: a new event needs one")
    if len(read_events(tx.db, resident.key)) >= MAX_EVENTS:
        raise ConflictError(f"a resident may have at most {MAX_EVENTS:,} events")
    blank = CareEvent(secrets.token_hex(4), tx.time, True, details.kind, "")
    event = _with_details(tx, resident, blank, details)
    with _recorded(tx, who, "event.add", resident, event):
        save_event(tx.db, resident.key, event)
    return event


def change_event(
    tx: WriteTransaction, who: str, resident: Subject, event_id: str, details: EventDetails
) -> CareEvent:
    before = find_event(tx, resident, event_id)
    event = _with_details(tx, resident, before, details)
    note = {"note": "changed"} if event.note != before.note else {}
    with _recorded(tx, who, "event.change", resident, event, **note):
        save_event(tx.db, resident.key, event)
    return event


def remove_event(tx: WriteTransaction, who: str, resident: Subject, event_id: str) -> None:
    with _recorded(tx, who, "event.remove", resident, find_event(tx, resident, event_id)):
        delete_event(tx.db, resident.key, event_id)


def _with_details(
    tx: ReadTransaction, resident: Subject, event: CareEvent, details: EventDetails
) -> CareEvent:
    event = event._replace(**details.model_dump(exclude_none=True, exclude={"at"}))
    if event.kind == "other" and not event.note:
        raise InputError("note: say what happened")
    at, zone = details.at, tx.zone(resident.site)
    if at is None:
        return event
    if isinstance(at, datetime):
        time = int(at.replace(tzinfo=at.tzinfo or zone).timestamp())
        is_ahead = time > tx.time + _CLOCK_SLACK_SECONDS
    else:
        is_ahead = at > local_date(tx.time, zone)
        time = tx.time if is_ahead else local_time(at, 12, zone)
    if is_ahead or time < EARLIEST_TIME:
        raise InputError("an event must lie between the year 2000 and now")
    return event._replace(time=time, has_time=isinstance(at, datetime))


@contextmanager
def _recorded(
    tx: WriteTransaction, who: str, action: str, resident: Subject, event: CareEvent, **detail: str
) -> Iterator[None]:
    """Follow a change with its audit entry, and with InfluxDB's copy."""
    zone = tx.zone(resident.site)
    written = set(event_points(resident, read_events(tx.db, resident.key), zone))
    yield
    points = event_points(resident, read_events(tx.db, resident.key), zone)
    tx.to_influx(point for point in points if point not in written)
    if outdated := written - set(points):
        repair_influx(tx, resident, min(map(milliseconds_of, outdated)) // 1000)
    at = iso(tx, resident.site, event.time)
    record(tx, who, action, resident, event=event.id, kind=event.kind, at=at, **detail)
