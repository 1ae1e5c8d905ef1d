"""The API for alerts: listing and answering them, notes, the handover and the figures."""

import re
from datetime import date
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import ConfigDict, Field

from sleepward.alerts import lifecycle
from sleepward.alerts.notes import NewNote
from sleepward.reports import views
from sleepward.reports.alert_figures import MAX_DAYS, alert_figures
from sleepward.reports.handover import handover
from sleepward.reports.views import Json
from sleepward.residents import staff_actions
from sleepward.runtime.context import Context, ReadTransaction
from sleepward.web.caller import AT_LEAST_VIEWER, Caller, Carer, Viewer
from sleepward.web.paging import DEFAULT_LIMIT, After, Limit, one_page
from sleepward.web.route_parts import TheContext, Unit
from storage.tables.alerts import get_alert, page_of_alerts
from stream_scoring.daily.alerts import Action, Alert
from stream_scoring.errors import InputError, NotFoundError

router = APIRouter(dependencies=[AT_LEAST_VIEWER])


class Note(NewNote):
    """Acknowledging and resolving take a NewNote instead, since they have always taken any key."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Snooze(Note):
    minutes: float = Field(60, gt=0, le=lifecycle.MAX_SNOOZE_MINUTES)


@router.get("/alerts", response_model=list[Json])
def get_alerts(
    request: Request,
    context: TheContext,
    caller: Viewer,
    site: str | None = None,
    unit: Unit = "",
    resolved: Annotated[bool, Query(description="Include resolved alerts")] = False,
    after: After = "",
    limit: Limit = DEFAULT_LIMIT,
) -> Response:
    """Newest first. An alert that belongs to no unit is listed for every unit."""
    cursor = re.fullmatch(r"([0-9]{1,12})/(\w+)", after)
    if after and not cursor:
        raise InputError("after: take it from the Link header of the page before")
    last = (int(cursor[1]), cursor[2]) if cursor else None
    with context.read() as tx:
        sites = caller.narrowed_to(site)
        found = page_of_alerts(tx.db, sites, last, limit + 1, unresolved=not resolved, unit=unit)
        rows = views.alerts(tx, found)
    raised_at = {alert.id: alert.raised_at for alert in found}
    return one_page(request, rows, limit, lambda row: f"{raised_at[row['id']]}/{row['id']}")


@router.post("/alerts/{alert_id}/acknowledge")
def acknowledge(
    context: TheContext, caller: Carer, alert_id: str, body: NewNote | None = None
) -> Json:
    return _act(context, caller, alert_id, "acknowledge", body)


@router.post("/alerts/{alert_id}/snooze")
def snooze(context: TheContext, caller: Carer, alert_id: str, body: Snooze | None = None) -> Json:
    return _act(context, caller, alert_id, "snooze", body, (body or Snooze()).minutes)


@router.post("/alerts/{alert_id}/resolve")
def resolve(context: TheContext, caller: Carer, alert_id: str, body: NewNote | None = None) -> Json:
    return _act(context, caller, alert_id, "resolve", body)


@router.post("/alerts/{alert_id}/notes")
def add_note(context: TheContext, caller: Carer, alert_id: str, body: Note) -> Json:
    """Add a note, an outcome or both, also to a resolved alert. Its state stays as it is."""
    with context.write() as tx:
        alert = _visible_alert(tx, caller, alert_id)
        staff_actions.note_alert(tx, caller.name, alert, body)
        return views.alerts(tx, [alert])[0]


@router.get("/sites/{site}/handover")
def get_handover(
    context: TheContext,
    site: str,
    unit: Unit = "",
    night: Annotated[date | None, Query(description="Its evening; yesterday, if left out")] = None,
) -> Json:
    """One night: residents with the unusual first, alerts with answers and notes, and devices."""
    with context.read() as tx:
        return handover(tx, site, unit, night)


@router.get("/sites/{site}/alert-figures")
def get_alert_figures(
    context: TheContext,
    site: str,
    unit: Unit = "",
    days: Annotated[int, Query(ge=1, le=MAX_DAYS)] = 30,
) -> Json:
    """Alerts by kind, the time to answer them, and the share of false alarms."""
    with context.read() as tx:
        return alert_figures(tx, site, unit, days)


def _visible_alert(tx: ReadTransaction, caller: Caller, alert_id: str) -> Alert:
    alert = get_alert(tx.db, alert_id)
    if alert is None or not caller.sees(alert.site):
        raise NotFoundError(f"there is no alert {alert_id!r}")
    return alert


def _act(
    context: Context,
    caller: Caller,
    alert_id: str,
    action: Action,
    note: NewNote | None,
    minutes: float = 60,
) -> Json:
    with context.write() as tx:
        _visible_alert(tx, caller, alert_id)
        alert = staff_actions.answer_alert(tx, caller.name, alert_id, action, minutes, note)
        return views.alerts(tx, [alert])[0]
