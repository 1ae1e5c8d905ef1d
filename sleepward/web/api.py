"""The JSON API. Times are ISO 8601, at the offset of the site's zone."""

import io
import re
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from ingest.messages.epochs import EpochsMessage
from ingest.messages.fields import json_schema
from ingest.messages.raw import RawMessage
from sleepward.alerts import lifecycle
from sleepward.reports import views
from sleepward.reports.scored_table import write_table
from sleepward.reports.views import Json
from sleepward.residents import enrolment, staff_actions
from sleepward.runtime.context import Context
from sleepward.web.caller import AT_LEAST_VIEWER, Admin, Caller, Carer, Viewer
from sleepward.web.paging import DEFAULT_LIMIT, After, Limit, one_page
from storage.tables import audit
from storage.tables.alerts import get_alert, page_of_alerts
from storage.tables.epochs import scored_rows
from storage.tables.subjects import find_subject, page_of_subjects
from stream_scoring.daily.alerts import Action
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.errors import InputError, NotFoundError

# Every route needs at least a viewer's login for the site in question.
router = APIRouter(dependencies=[AT_LEAST_VIEWER])

MAX_EPOCH_DAYS = 31
RESIDENT = "/sites/{site}/residents/{resident}"


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


TheContext = Annotated[Context, Depends(_context)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Assignment(Body):
    resident: str | None = Field(description="A resident of the same site; null frees the device")
    since: AwareDatetime | None = Field(None, description="Now, if left out")


class Discharge(Body):
    at: AwareDatetime | None = Field(None, description="Now, if left out")


class Snooze(Body):
    minutes: float = Field(60, gt=0, le=lifecycle.MAX_SNOOZE_MINUTES)


class Diary(Body):
    bed_time: AwareDatetime
    get_up_time: AwareDatetime


@router.get("/schemas/epochs")
def epochs_schema() -> Json:
    """The JSON Schema of the MQTT message."""
    return json_schema(EpochsMessage)


@router.get("/schemas/raw")
def raw_schema() -> Json:
    """The JSON Schema of the MQTT message with raw acceleration."""
    return json_schema(RawMessage)


@router.get("/residents", response_model=list[Json])
def list_residents(
    request: Request,
    context: TheContext,
    caller: Viewer,
    site: str | None = None,
    after: After = "",
    limit: Limit = DEFAULT_LIMIT,
) -> Response:
    """Every subject: residents, discharged ones, and devices that stand for themselves."""
    with context.read() as tx:
        found = page_of_subjects(tx.db, caller.narrowed_to(site), after, limit + 1)
        rows = [views.resident(tx, subject) for subject in found]
    return one_page(request, rows, limit, _cursor)


@router.get(RESIDENT)
def get_resident(context: TheContext, site: str, resident: str) -> Json:
    with context.read() as tx:
        return views.resident(tx, find_subject(tx.db, f"{site}/{resident}"))


@router.put(RESIDENT)
def enrol(
    context: TheContext, caller: Admin, site: str, resident: str, details: enrolment.Details
) -> Json:
    """Enrol a resident, change one, or take a discharged one back."""
    with context.write() as tx:
        return views.resident(tx, staff_actions.enrol(tx, caller.name, site, resident, details))


@router.post(f"{RESIDENT}/discharge")
def discharge(
    context: TheContext, caller: Admin, site: str, resident: str, body: Discharge | None = None
) -> Json:
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        at = _unix(body.at) if body else None
        return views.resident(tx, staff_actions.discharge(tx, caller.name, subject, at))


@router.post(f"{RESIDENT}/diary", status_code=204)
def add_diary_entry(
    context: TheContext, caller: Carer, site: str, resident: str, body: Diary
) -> None:
    """Set a night's bed and get-up times. It must come before that night is final."""
    entry = DiaryEntry(int(body.bed_time.timestamp()), int(body.get_up_time.timestamp()))
    with context.write() as tx:
        staff_actions.add_diary(tx, caller.name, find_subject(tx.db, f"{site}/{resident}"), [entry])


@router.get(f"{RESIDENT}/epochs", response_class=Response)
def epochs(
    context: TheContext,
    site: str,
    resident: str,
    start: AwareDatetime | None = None,
    end: AwareDatetime | None = None,
) -> Response:
    """The scored table as CSV: the last 24 h, or up to 31 days from `start` to `end`."""
    with context.read() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        until = _unix(end) or tx.time
        since = _unix(start) or until - 86_400
        if not 0 < until - since <= MAX_EPOCH_DAYS * 86_400:
            raise InputError(f"end must follow start by at most {MAX_EPOCH_DAYS} days")
        out, zone = io.StringIO(), tx.zone(site)
        write_table(((row, zone) for row in scored_rows(tx.db, subject.key, since, until)), out)
    return Response(out.getvalue(), media_type="text/csv")


def _add_table_route(table: views.SummaryTable) -> None:
    @router.get(f"{RESIDENT}/{table}", name=table, description=f"The {table}, oldest first.")
    def get_table(
        context: TheContext,
        site: str,
        resident: str,
        form: Annotated[Literal["json", "csv"], Query(alias="format")] = "json",
    ) -> Response:
        with context.read() as tx:
            rows = views.table(tx, find_subject(tx.db, f"{site}/{resident}"), table)
        if form == "json":
            return JSONResponse(rows)
        out = io.StringIO()
        views.write_table_csv(table, rows, out)
        return Response(out.getvalue(), media_type="text/csv")


for _table in views.TABLES:
    _add_table_route(_table)


@router.get("/devices", response_model=list[Json])
def list_devices(
    request: Request,
    context: TheContext,
    caller: Viewer,
    site: str | None = None,
    after: After = "",
    limit: Limit = DEFAULT_LIMIT,
) -> Response:
    with context.read() as tx:
        rows = views.devices(tx, caller.narrowed_to(site), after, limit + 1)
    return one_page(request, rows, limit, _cursor)


@router.put("/sites/{site}/devices/{device}/assignment", status_code=204)
def assign(context: TheContext, caller: Carer, site: str, device: str, body: Assignment) -> None:
    """Give a device to a resident, move it to another, or free it."""
    with context.write() as tx:
        if body.resident is None:
            staff_actions.release(tx, caller.name, site, device, _unix(body.since))
        else:
            subject = find_subject(tx.db, f"{site}/{body.resident}")
            staff_actions.assign(tx, caller.name, subject, device, _unix(body.since))


@router.get("/alerts", response_model=list[Json])
def get_alerts(
    request: Request,
    context: TheContext,
    caller: Viewer,
    site: str | None = None,
    resolved: Annotated[bool, Query(description="Include resolved alerts")] = False,
    after: After = "",
    limit: Limit = DEFAULT_LIMIT,
) -> Response:
    """Newest first."""
    cursor = re.fullmatch(r"([0-9]{1,12})/(\w+)", after)
    if after and not cursor:
        raise InputError("after: take it from the Link header of the page before")
    last = (int(cursor[1]), cursor[2]) if cursor else None
    with context.read() as tx:
        sites = caller.narrowed_to(site)
        found = page_of_alerts(tx.db, sites, last, limit + 1, unresolved=not resolved)
        rows = views.alerts(tx, found)
    raised_at = {alert.id: alert.raised_at for alert in found}
    return one_page(request, rows, limit, lambda row: f"{raised_at[row['id']]}/{row['id']}")


@router.post("/alerts/{alert_id}/acknowledge")
def acknowledge(context: TheContext, caller: Carer, alert_id: str) -> Json:
    return _act(context, caller, alert_id, "acknowledge")


@router.post("/alerts/{alert_id}/snooze")
def snooze(context: TheContext, caller: Carer, alert_id: str, body: Snooze | None = None) -> Json:
    return _act(context, caller, alert_id, "snooze", (body or Snooze()).minutes)


@router.post("/alerts/{alert_id}/resolve")
def resolve(context: TheContext, caller: Carer, alert_id: str) -> Json:
    return _act(context, caller, alert_id, "resolve")


@router.get("/audit", response_model=list[Json])
def get_audit(
    request: Request,
    context: TheContext,
    caller: Admin,
    site: str | None = None,
    subject: str | None = None,
    who: str | None = None,
    after: Annotated[int | None, Query(ge=0, lt=2**63, description="An entry's id")] = None,
    limit: Limit = DEFAULT_LIMIT,
) -> Response:
    """Who did what, newest first. Entries about accounts need an admin of all sites."""
    with context.read() as tx:
        sites = caller.narrowed_to(site)
        found = audit.list_entries(
            tx.db, sites, subject=subject, who=who, before=after, limit=limit + 1
        )
        rows = [views.audit_entry(tx, entry) for entry in found]
    return one_page(request, rows, limit, lambda row: str(row["id"]))


def _act(
    context: Context, caller: Caller, alert_id: str, action: Action, minutes: float = 60
) -> Json:
    with context.write() as tx:
        alert = get_alert(tx.db, alert_id)
        if alert is None or not caller.sees(alert.site):
            raise NotFoundError(f"there is no alert {alert_id!r}")
        alert = staff_actions.answer_alert(tx, caller.name, alert_id, action, minutes)
        return views.alerts(tx, [alert])[0]


def _cursor(row: Json) -> str:
    return f"{row['site']}/{row['id']}"


def _unix(moment: AwareDatetime | None) -> int | None:
    return None if moment is None else int(moment.timestamp())
