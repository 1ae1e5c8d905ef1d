"""The API for devices and who wears them."""

from fastapi import APIRouter, Request, Response
from pydantic import AwareDatetime, Field

from sleepward.reports import views
from sleepward.reports.views import Json
from sleepward.residents import staff_actions
from sleepward.web.caller import AT_LEAST_VIEWER, Carer, Viewer
from sleepward.web.paging import DEFAULT_LIMIT, After, Limit, one_page
from sleepward.web.route_parts import Body, TheContext, place_cursor, unix
from storage.tables.subjects import find_subject

router = APIRouter(dependencies=[AT_LEAST_VIEWER])


class Assignment(Body):
    resident: str | None = Field(description="A resident of the same site; null frees the device")
    since: AwareDatetime | None = Field(None, description="Now, if left out")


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
    return one_page(request, rows, limit, place_cursor)


@router.put("/sites/{site}/devices/{device}/assignment", status_code=204)
def assign(context: TheContext, caller: Carer, site: str, device: str, body: Assignment) -> None:
    """Give a device to a resident, move it to another, or free it."""
    with context.write() as tx:
        if body.resident is None:
            staff_actions.release(tx, caller.name, site, device, unix(body.since))
        else:
            subject = find_subject(tx.db, f"{site}/{body.resident}")
            staff_actions.assign(tx, caller.name, subject, device, unix(body.since))
