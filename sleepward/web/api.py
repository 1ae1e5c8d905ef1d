"""The JSON API. Times are ISO 8601, at the offset of the site's zone."""

import re
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from ingest.messages.epochs import EpochsMessage
from ingest.messages.fields import json_schema
from ingest.messages.raw import RawMessage
from sleepward.alerts import lifecycle
from sleepward.reports import views
from sleepward.reports.views import Json
from sleepward.residents import staff_actions
from sleepward.runtime.context import Context
from sleepward.web import (
    correction_routes,
    device_routes,
    event_routes,
    fhir_routes,
    resident_routes,
)
from sleepward.web.caller import AT_LEAST_VIEWER, Admin, Caller, Carer, Viewer
from sleepward.web.paging import DEFAULT_LIMIT, After, Limit, one_page
from sleepward.web.route_parts import Body, TheContext
from storage.tables import audit
from storage.tables.alerts import get_alert, page_of_alerts
from stream_scoring.daily.alerts import Action
from stream_scoring.errors import InputError, NotFoundError

# Every route needs at least a viewer's login for the site in question.
router = APIRouter(dependencies=[AT_LEAST_VIEWER])
router.include_router(resident_routes.router)
router.include_router(device_routes.router)
router.include_router(fhir_routes.router)
router.include_router(correction_routes.router)
router.include_router(event_routes.router)


class Snooze(Body):
    minutes: float = Field(60, gt=0, le=lifecycle.MAX_SNOOZE_MINUTES)


@router.get("/schemas/epochs")
def epochs_schema() -> Json:
    """The JSON Schema of the MQTT message."""
    return json_schema(EpochsMessage)


@router.get("/schemas/raw")
def raw_schema() -> Json:
    """The JSON Schema of the MQTT message with raw acceleration."""
    return json_schema(RawMessage)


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
