"""The JSON API. Times are ISO 8601, at the offset of the site's zone."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from ingest.messages.epochs import EpochsMessage
from ingest.messages.fields import json_schema
from ingest.messages.raw import RawMessage
from sleepward.reports import views
from sleepward.reports.views import Json
from sleepward.web import (
    alert_routes,
    correction_routes,
    device_routes,
    event_routes,
    fhir_routes,
    resident_routes,
)
from sleepward.web.caller import AT_LEAST_VIEWER, Admin
from sleepward.web.paging import DEFAULT_LIMIT, Limit, one_page
from sleepward.web.route_parts import TheContext
from storage.tables import audit

# Every route needs at least a viewer's login for the site in question.
router = APIRouter(dependencies=[AT_LEAST_VIEWER])
router.include_router(resident_routes.router)
router.include_router(device_routes.router)
router.include_router(alert_routes.router)
router.include_router(fhir_routes.router)
router.include_router(correction_routes.router)
router.include_router(event_routes.router)


@router.get("/schemas/epochs")
def epochs_schema() -> Json:
    """The JSON Schema of the MQTT message."""
    return json_schema(EpochsMessage)


@router.get("/schemas/raw")
def raw_schema() -> Json:
    """The JSON Schema of the MQTT message with raw acceleration."""
    return json_schema(RawMessage)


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
