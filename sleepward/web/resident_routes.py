"""The API for residents and their records."""

import io
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import AwareDatetime, Base64Bytes, Field

from ingest.files.roster import parse_roster
from sleepward.reports import views
from sleepward.reports.scored_table import write_table
from sleepward.reports.views import Json
from sleepward.residents import cautions, enrolment, staff_actions
from sleepward.residents.queued_data import wait_for_queued
from sleepward.residents.roster import enrol_roster
from sleepward.web.caller import AT_LEAST_VIEWER, Admin, Viewer
from sleepward.web.paging import DEFAULT_LIMIT, After, Limit, one_page
from sleepward.web.route_parts import RESIDENT, Body, TheContext, Unit, place_cursor, unix
from storage.tables.epochs import scored_rows
from storage.tables.subjects import find_subject, page_of_subjects
from stream_scoring.errors import InputError

router = APIRouter(dependencies=[AT_LEAST_VIEWER])

MAX_EPOCH_DAYS = 31
DISCHARGE_WAIT_SECONDS = 10


class Discharge(Body):
    at: AwareDatetime | None = Field(None, description="Now, if left out")


class RosterFile(Body):
    """Give one of the two."""

    text: str | None = Field(None, description="CSV")
    base64: Base64Bytes | None = Field(None, description="A CSV or xlsx file as it is")


@router.get("/residents", response_model=list[Json])
def list_residents(
    request: Request,
    context: TheContext,
    caller: Viewer,
    site: str | None = None,
    unit: Unit = "",
    after: After = "",
    limit: Limit = DEFAULT_LIMIT,
) -> Response:
    """Every subject: residents, discharged ones, and devices that stand for themselves."""
    with context.read() as tx:
        found = page_of_subjects(tx.db, caller.narrowed_to(site), after, limit + 1, unit)
        rows = [views.resident(tx, subject) for subject in found]
    return one_page(request, rows, limit, place_cursor)


@router.get(RESIDENT)
def get_resident(context: TheContext, site: str, resident: str) -> Json:
    with context.read() as tx:
        return views.resident(tx, find_subject(tx.db, f"{site}/{resident}"))


@router.put(RESIDENT)
def enrol(
    context: TheContext, caller: Admin, site: str, resident: str, details: enrolment.Details
) -> Json:
    """Enrol a resident, change one, or take a discharged one back.

    The answer has `warnings` if a new name takes over a record.
    """
    with context.write() as tx:
        warnings = cautions.about_name(tx, site, resident, details.display_name)
        subject = staff_actions.enrol(tx, caller.name, site, resident, details)
        return views.resident(tx, subject) | ({"warnings": warnings} if warnings else {})


@router.post("/sites/{site}/roster")
def enrol_all(
    context: TheContext, caller: Admin, site: str, file: RosterFile, dry_run: bool = False
) -> Json:
    """Enrol or change everyone in a spreadsheet: all of them, or at any fault nobody."""
    if (file.text is None) == (file.base64 is None):
        raise InputError("give the file as either text or base64")
    roster = parse_roster(file.base64 or (file.text or "").encode(errors="replace"))
    outcome = enrol_roster(context, caller.name, roster, site, dry_run=dry_run)
    return {
        "saved": not dry_run,
        "summary": outcome.tally,
        "rows": [row._asdict() for row in outcome.rows],
        "notes": roster.notes,
        "warnings": outcome.warnings,
    }


@router.post(f"{RESIDENT}/discharge")
def discharge(
    context: TheContext, caller: Admin, site: str, resident: str, body: Discharge | None = None
) -> Json:
    wait_for_queued(context, f"{site}/{resident}", DISCHARGE_WAIT_SECONDS)
    with context.write() as tx:
        subject = find_subject(tx.db, f"{site}/{resident}")
        at = unix(body.at) if body else None
        return views.resident(tx, staff_actions.discharge(tx, caller.name, subject, at))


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
        until = unix(end) or tx.time
        since = unix(start) or until - 86_400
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
