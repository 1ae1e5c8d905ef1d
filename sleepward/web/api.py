"""The JSON API. Times are ISO 8601, at the offset of the site's zone."""

import io
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from ingest.messages import json_schema
from ingest.raw_messages import RawMessage
from sleepward.scored_table import write_table
from sleepward.service import alert_desk, residents, views
from sleepward.service.home import Home
from storage.alerts import list_alerts
from storage.epochs import scored_rows
from storage.subjects import find_subject, list_subjects
from stream_scoring.alerts import Action
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.errors import InputError

router = APIRouter()

MAX_EPOCH_DAYS = 31
RESIDENT = "/sites/{site}/residents/{resident}"
Json = dict[str, Any]


def _home(request: Request) -> Home:
    home: Home = request.app.state.home
    return home


TheHome = Annotated[Home, Depends(_home)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Assignment(Body):
    resident: str | None = Field(description="A resident of the same site; null frees the device")
    since: AwareDatetime | None = Field(None, description="Now, if left out")


class Discharge(Body):
    at: AwareDatetime | None = Field(None, description="Now, if left out")


class Snooze(Body):
    minutes: float = Field(60, gt=0, le=alert_desk.MAX_SNOOZE_MINUTES)


class Diary(Body):
    bed_time: AwareDatetime
    get_up_time: AwareDatetime


@router.get("/schemas/epochs")
def epochs_schema() -> Json:
    """The JSON Schema of the MQTT message."""
    return json_schema()


@router.get("/schemas/raw")
def raw_schema() -> Json:
    """The JSON Schema of the MQTT message with raw acceleration."""
    return json_schema(RawMessage)


@router.get("/residents")
def list_residents(home: TheHome, site: str | None = None) -> list[Json]:
    """Every subject: residents, discharged ones, and devices that stand for themselves."""
    with home.view() as view:
        return [views.resident(view, subject) for subject in list_subjects(view.db, site)]


@router.get(RESIDENT)
def get_resident(home: TheHome, site: str, resident: str) -> Json:
    with home.view() as view:
        return views.resident(view, find_subject(view.db, f"{site}/{resident}"))


@router.put(RESIDENT)
def enrol(home: TheHome, site: str, resident: str, details: residents.Details) -> Json:
    """Enrol a resident, change one, or take a discharged one back."""
    with home.change() as change:
        return views.resident(change, residents.enrol(change, site, resident, details))


@router.post(f"{RESIDENT}/discharge")
def discharge(home: TheHome, site: str, resident: str, body: Discharge | None = None) -> Json:
    with home.change() as change:
        subject = find_subject(change.db, f"{site}/{resident}")
        at = _unix(body.at) if body else None
        return views.resident(change, residents.discharge(change, subject, at))


@router.post(f"{RESIDENT}/diary", status_code=204)
def add_diary_entry(home: TheHome, site: str, resident: str, body: Diary) -> None:
    """Set a night's bed and get-up times. It must come before that night is final."""
    entry = DiaryEntry(int(body.bed_time.timestamp()), int(body.get_up_time.timestamp()))
    with home.change() as change:
        residents.add_diary(change, find_subject(change.db, f"{site}/{resident}"), [entry])


@router.get(f"{RESIDENT}/epochs", response_class=Response)
def epochs(
    home: TheHome,
    site: str,
    resident: str,
    start: AwareDatetime | None = None,
    end: AwareDatetime | None = None,
) -> Response:
    """The scored table as CSV: the last 24 h, or up to 31 days from `start` to `end`."""
    with home.view() as view:
        subject = find_subject(view.db, f"{site}/{resident}")
        until = _unix(end) or view.time
        since = _unix(start) or until - 86_400
        if not 0 < until - since <= MAX_EPOCH_DAYS * 86_400:
            raise InputError(f"end must follow start by at most {MAX_EPOCH_DAYS} days")
        out, zone = io.StringIO(), view.zone(site)
        write_table(((row, zone) for row in scored_rows(view.db, subject.key, since, until)), out)
    return Response(out.getvalue(), media_type="text/csv")


def _add_table_route(table: views.Table) -> None:
    @router.get(f"{RESIDENT}/{table}", name=table, description=f"The {table}, oldest first.")
    def get_table(
        home: TheHome,
        site: str,
        resident: str,
        form: Annotated[Literal["json", "csv"], Query(alias="format")] = "json",
    ) -> Response:
        with home.view() as view:
            rows = views.table(view, find_subject(view.db, f"{site}/{resident}"), table)
        if form == "json":
            return JSONResponse(rows)
        out = io.StringIO()
        views.write_table_csv(table, rows, out)
        return Response(out.getvalue(), media_type="text/csv")


for _table in views.TABLES:
    _add_table_route(_table)


@router.get("/devices")
def list_devices(home: TheHome, site: str | None = None) -> list[Json]:
    with home.view() as view:
        return views.devices(view, site)


@router.put("/sites/{site}/devices/{device}/assignment", status_code=204)
def assign(home: TheHome, site: str, device: str, body: Assignment) -> None:
    """Give a device to a resident, move it to another, or free it."""
    with home.change() as change:
        if body.resident is None:
            residents.release(change, site, device, _unix(body.since))
        else:
            subject = find_subject(change.db, f"{site}/{body.resident}")
            residents.assign(change, subject, device, _unix(body.since))


@router.get("/alerts")
def get_alerts(
    home: TheHome,
    site: str | None = None,
    resolved: Annotated[bool, Query(description="Include resolved alerts")] = False,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
) -> list[Json]:
    """Newest first."""
    with home.view() as view:
        alerts = list_alerts(view.db, site, unresolved=not resolved, limit=limit)
        return [alert.as_json(view.zone(alert.site)) for alert in alerts]


@router.post("/alerts/{alert_id}/acknowledge")
def acknowledge(home: TheHome, alert_id: str) -> Json:
    return _act(home, alert_id, "acknowledge")


@router.post("/alerts/{alert_id}/snooze")
def snooze(home: TheHome, alert_id: str, body: Snooze | None = None) -> Json:
    return _act(home, alert_id, "snooze", (body or Snooze()).minutes)


@router.post("/alerts/{alert_id}/resolve")
def resolve(home: TheHome, alert_id: str) -> Json:
    return _act(home, alert_id, "resolve")


def _act(home: Home, alert_id: str, action: Action, minutes: float = 60) -> Json:
    with home.change() as change:
        alert = alert_desk.act(change, alert_id, action, minutes)
        return alert.as_json(change.zone(alert.site))


def _unix(moment: AwareDatetime | None) -> int | None:
    return None if moment is None else int(moment.timestamp())
