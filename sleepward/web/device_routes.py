"""The API for devices and who wears them."""

from fastapi import APIRouter, Request, Response
from pydantic import AwareDatetime, Field

from sleepward.reports import views
from sleepward.reports.views import Json
from sleepward.residents import staff_actions
from sleepward.web.caller import AT_LEAST_VIEWER, Carer, Viewer
from sleepward.web.paging import DEFAULT_LIMIT, After, Limit, one_page
from sleepward.web.route_parts import DEVICE, Body, TheContext, place_cursor, unix
from storage.tables.subjects import find_subject

router = APIRouter(dependencies=[AT_LEAST_VIEWER])


class Worn(Body):
    since: AwareDatetime | None = Field(None, description="Now, if left out")
    until: AwareDatetime | None = Field(None, description="To correct only a span that is over")

    @property
    def times(self) -> tuple[int | None, int | None]:
        return unix(self.since), unix(self.until)


class Assignment(Worn):
    resident: str | None = Field(description="A resident of the same site; null frees the device")


class Swap(Worn):
    other_device: str = Field(max_length=64)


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


@router.get(f"{DEVICE}/assignments")
def list_assignments(context: TheContext, site: str, device: str) -> list[Json]:
    """Who wore the device when, oldest first."""
    with context.read() as tx:
        return views.assignments(tx, site, device)


@router.put(f"{DEVICE}/assignment", status_code=204)
def assign(context: TheContext, caller: Carer, site: str, device: str, body: Assignment) -> None:
    """Give a device to a resident, or free it. This replaces what was recorded for that time."""
    with context.write() as tx:
        if body.resident is None:
            staff_actions.release(tx, caller.name, site, device, *body.times)
        else:
            subject = find_subject(tx.db, f"{site}/{body.resident}")
            staff_actions.assign(tx, caller.name, subject, device, *body.times)


@router.post(f"{DEVICE}/swap", status_code=204)
def swap(context: TheContext, caller: Carer, site: str, device: str, body: Swap) -> None:
    """Whoever is recorded as wearing each device at `since` wears the other from then on."""
    with context.write() as tx:
        staff_actions.swap(tx, caller.name, site, (device, body.other_device), *body.times)
