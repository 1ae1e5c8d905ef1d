"""The built-in page: its files, the data it polls for, and a resident's report."""

from datetime import UTC, date
from typing import Annotated
from urllib.parse import unquote

from fastapi import APIRouter, Depends, FastAPI, Header, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic import NaiveDatetime

from dashboards.report.document import content_security_policy, report_html
from dashboards.templating import FOLDER, render
from dashboards.ward.boards import Boards
from dashboards.ward.resident import MAX_DAYS, ResidentViews
from dashboards.ward.rows import say_who
from dashboards.ward.selection import Selection
from ingest.mqtt.address import BrokerAddress
from sleepward.reports import views
from sleepward.reports.resident_report import resident_study
from sleepward.web.caller import AT_LEAST_VIEWER, Caller, Viewer, any_caller
from sleepward.web.route_parts import RESIDENT, TheContext
from storage.journal import get_meta
from storage.tables.subjects import find_subject, list_sites
from stream_scoring.errors import InputError

files = APIRouter(include_in_schema=False)
reports = APIRouter(dependencies=[AT_LEAST_VIEWER])
# Shaped for the page, and free to change with it.
data = APIRouter(prefix="/page", include_in_schema=False, dependencies=[AT_LEAST_VIEWER])

MAX_REPORT_DAYS = 92
MAX_SEARCH_WORDS = 5
Until = Annotated[date | None, Query(description="The last day; the newest, if left out")]


def add_page(app: FastAPI, broker: BrokerAddress) -> None:
    app.state.broker = broker
    app.state.boards = Boards(app.state.context.settings.zone_of)
    app.state.resident_views = ResidentViews()
    app.include_router(files)
    app.include_router(reports, prefix="/api/v1")
    app.include_router(data, prefix="/api/v1")
    app.mount("/static", StaticFiles(directory=FOLDER / "ward" / "static"))


@files.get("/")
def index(
    request: Request, context: TheContext, caller: Annotated[Caller, Depends(any_caller)]
) -> Response:
    """It holds no site's data, so a bookmark of another site still opens it."""
    with context.read() as tx:
        # A demo's folder stays simulated, whatever serves it.
        simulated = request.app.state.simulated or get_meta(tx.db, "simulated")
    broker = request.app.state.broker if caller.has_role("admin") else None
    return HTMLResponse(render("ward/index.html", simulated=simulated, broker=broker))


@files.get("/static/figures.css")
def figure_styles() -> Response:
    return FileResponse(FOLDER / "figures" / "figures.css")


@data.get("/ward")
def ward(
    request: Request,
    context: TheContext,
    caller: Viewer,
    site: str | None = None,
    version: str = "",
    fresh: bool = False,
    # In a header, since it holds names and a proxy logs URLs.
    search: Annotated[str, Header(alias="X-Sleepward-Search", max_length=1000)] = "",
) -> Response:
    boards: Boards = request.app.state.boards
    words = " ".join(unquote(search).split()[:MAX_SEARCH_WORDS])
    selection = Selection(caller.narrowed_to(site), words)
    changes = boards.changes(context.journal, selection, version, fresh=fresh)
    with context.read() as tx:
        site_choices = list_sites(tx.db) if caller.sites is None else caller.sites
    you = {
        "name": say_who(caller.name),
        "role": caller.role,
        "is_user": ":" not in caller.name,
        "seconds_left": caller.expires_at and caller.expires_at - tx.time,
    }
    opt_ins = context.settings.alerts.model_dump(include={"active_at_night", "not_up"})
    extras = {"default_alerts": opt_ins, "site_choices": site_choices, "you": you}
    return JSONResponse(changes | extras)


@data.get(RESIDENT)
def resident_view(
    request: Request,
    context: TheContext,
    site: str,
    resident: str,
    days: Annotated[int, Query(ge=1, le=MAX_DAYS)] = 14,
    until: Until = None,
    version: str = "",
) -> Response:
    drawn: ResidentViews = request.app.state.resident_views
    with context.read() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        shown = drawn.view(
            tx.db, subject, tx.zone(site), tx.time, days=days, until=until, version=version
        )
        shown["resident"] = views.resident(tx, subject)
    # Include the resident's ward row: the page's board may be another site's, or may omit them.
    boards: Boards = request.app.state.boards
    shown["ward"] = boards.changes(
        context.journal, Selection((site,), only=subject.key), fresh=True
    )
    return JSONResponse(shown)


@data.get("/sites/{site}/time")
def site_time(context: TheContext, site: str, local: NaiveDatetime) -> str:
    """A time on the site's clock, with its offset. A repeated time is its first occurrence."""
    if not 2000 <= local.year < 3000:
        raise InputError("the time must lie between the year 2000 and a year from now")
    moment = local.replace(tzinfo=context.settings.zone_of(site))
    if moment.astimezone(UTC).astimezone(moment.tzinfo).replace(tzinfo=None) != local:
        raise InputError(f"the clocks skipped {local:%H:%M} on that day")
    return moment.isoformat()


@reports.get(f"{RESIDENT}/report", response_class=HTMLResponse)
def report(
    request: Request,
    context: TheContext,
    site: str,
    resident: str,
    days: Annotated[int, Query(ge=1, le=MAX_REPORT_DAYS)] = 14,
    until: Until = None,
) -> Response:
    """One printable, self-contained HTML file."""
    with context.read() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        study = resident_study(tx, subject, days, until, simulated=request.app.state.simulated)
        page = report_html(study)
    policy = f"{content_security_policy()}; frame-ancestors 'none'"
    return HTMLResponse(page, headers={"Content-Security-Policy": policy})
