"""The built-in page: its files, the data it polls for, and a resident's report."""

from datetime import UTC, date
from typing import Annotated

from fastapi import APIRouter, FastAPI, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic import NaiveDatetime

from dashboards.report.document import content_security_policy, report_html
from dashboards.templating import FOLDER, render
from dashboards.ward.board import Board
from dashboards.ward.resident import MAX_DAYS, ResidentViews
from ingest.broker_address import BrokerAddress
from sleepward.resident_report import resident_study
from sleepward.service import views
from sleepward.web.api import RESIDENT, TheHome
from storage.journal import get_meta
from storage.subjects import find_subject
from stream_scoring.errors import InputError

files = APIRouter(include_in_schema=False)
reports = APIRouter()
# Shaped for the page, and free to change with it.
data = APIRouter(prefix="/page", include_in_schema=False)

MAX_REPORT_DAYS = 92
Until = Annotated[date | None, Query(description="The last day; the newest, if left out")]


def add_page(app: FastAPI, broker: BrokerAddress) -> None:
    app.state.broker = broker
    app.state.board = Board(app.state.home.settings.zone_of)
    app.state.resident_views = ResidentViews()
    app.include_router(files)
    app.include_router(reports, prefix="/api/v1")
    app.include_router(data, prefix="/api/v1")
    app.mount("/static", StaticFiles(directory=FOLDER / "ward" / "static"))


@files.get("/")
def index(request: Request, home: TheHome) -> Response:
    with home.view() as view:
        # A demo's folder stays simulated, whatever serves it.
        simulated = request.app.state.simulated or get_meta(view.db, "simulated")
    page = render("ward/index.html", simulated=simulated, broker=request.app.state.broker)
    return HTMLResponse(page)


@files.get("/static/figures.css")
def figure_styles() -> Response:
    return FileResponse(FOLDER / "figures" / "figures.css")


@data.get("/ward")
def ward(request: Request, home: TheHome, version: str = "", fresh: bool = False) -> Response:
    board: Board = request.app.state.board
    opt_ins = home.settings.alerts.model_dump(include={"active_at_night", "not_up"})
    changes = board.changes(home.journal, version, fresh=fresh)
    return JSONResponse(changes | {"default_alerts": opt_ins})


@data.get(RESIDENT)
def resident_view(
    request: Request,
    home: TheHome,
    site: str,
    resident: str,
    days: Annotated[int, Query(ge=1, le=MAX_DAYS)] = 14,
    until: Until = None,
    version: str = "",
) -> Response:
    drawn: ResidentViews = request.app.state.resident_views
    with home.view() as view:
        subject = find_subject(view.db, f"{site}/{resident}")
        shown = drawn.view(
            view.db, subject, view.zone(site), view.time, days=days, until=until, version=version
        )
        return JSONResponse(shown | {"resident": views.resident(view, subject)})


@data.get("/sites/{site}/time")
def site_time(home: TheHome, site: str, local: NaiveDatetime) -> str:
    """A time on the site's clock, with its offset. A repeated time is its first occurrence."""
    if not 2000 <= local.year < 3000:
        raise InputError("the time must lie between the year 2000 and a year from now")
    moment = local.replace(tzinfo=home.settings.zone_of(site))
    if moment.astimezone(UTC).astimezone(moment.tzinfo).replace(tzinfo=None) != local:
        raise InputError(f"the clocks skipped {local:%H:%M} on that day")
    return moment.isoformat()


@reports.get(f"{RESIDENT}/report", response_class=HTMLResponse)
def report(
    request: Request,
    home: TheHome,
    site: str,
    resident: str,
    days: Annotated[int, Query(ge=1, le=MAX_REPORT_DAYS)] = 14,
    until: Until = None,
) -> Response:
    """One printable, self-contained HTML file."""
    with home.view() as view:
        subject = find_subject(view.db, f"{site}/{resident}")
        study = resident_study(view, subject, days, until, simulated=request.app.state.simulated)
        page = report_html(study)
    policy = f"{content_security_policy()}; frame-ancestors 'none'"
    return HTMLResponse(page, headers={"Content-Security-Policy": policy})
