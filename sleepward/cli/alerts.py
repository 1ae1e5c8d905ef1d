"""`sleepward alerts`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

from sleepward.cli.options import AsJson, DataFolder, SiteFilter, load_settings, open_data
from sleepward.cli.printing import print_note, print_rows
from storage.tables.audit import command_line
from stream_scoring.errors import InputError, NotFoundError

if TYPE_CHECKING:
    from sleepward.alerts.notes import NewNote
    from stream_scoring.daily.alerts import Action

alerts_app = Typer(help="List and answer alerts, and test their delivery.", no_args_is_help=True)

AlertId = Annotated[str, Argument(metavar="ID", help="From `sleepward alerts list`.")]
NoteText = Annotated[str | None, Option("--note", metavar="TEXT", help="What was found and done.")]
OutcomeName = Annotated[
    str | None,
    Option(
        "--outcome",
        metavar="NAME",
        help="all_well, care_given, passed_on, device_fixed or false_alarm.",
    ),
]
UnitFilter = Annotated[str, Option("--unit", metavar="NAME", help="Only this unit.")]


@alerts_app.command("list")
def list_alerts(
    data: DataFolder = None,
    site: SiteFilter = None,
    unit: UnitFilter = "",
    resolved: Annotated[bool, Option("--resolved", help="Include resolved alerts.")] = False,
    as_json: AsJson = False,
) -> None:
    """List alerts, newest first."""
    from sleepward.reports import views
    from storage.tables import alerts

    with open_data(data) as context, context.read() as tx:
        sites = [site] if site else None
        found = alerts.page_of_alerts(tx.db, sites, None, -1, unresolved=not resolved, unit=unit)
        rows = views.alerts(tx, found)
    columns = ("id", "raised_at", "site", "subject", "state", "answered_by", "message")
    print_rows(rows, columns, as_json=as_json)


@alerts_app.command()
def acknowledge(
    alert: AlertId, note: NoteText = None, outcome: OutcomeName = None, data: DataFolder = None
) -> None:
    """Say that someone has seen an alert."""
    _act(data, alert, "acknowledge", note=_new_note(note, outcome))


@alerts_app.command()
def snooze(
    alert: AlertId,
    minutes: Annotated[float, Option(metavar="N", help="At most a week.")] = 60,
    data: DataFolder = None,
) -> None:
    """Put an alert aside. It opens again if its condition lasts."""
    _act(data, alert, "snooze", minutes)


@alerts_app.command()
def resolve(
    alert: AlertId, note: NoteText = None, outcome: OutcomeName = None, data: DataFolder = None
) -> None:
    """Close an alert, even if its condition lasts."""
    _act(data, alert, "resolve", note=_new_note(note, outcome))


@alerts_app.command("note")
def add_note(
    alert: AlertId, note: NoteText = None, outcome: OutcomeName = None, data: DataFolder = None
) -> None:
    """Add a note or an outcome to an alert, also after it has ended."""
    from sleepward.residents.staff_actions import note_alert
    from storage.tables.alerts import get_alert

    with open_data(data) as context, context.write() as tx:
        if (found := get_alert(tx.db, alert)) is None:
            raise NotFoundError(f"there is no alert {alert!r}")
        note_alert(tx, command_line(), found, _new_note(note, outcome))
    print(f"Added to alert {alert}")


@alerts_app.command("test")
def send_test(
    site: Annotated[
        str, Option(metavar="ID", help="The site that it claims to be from.")
    ] = "default",
    mqtt: Annotated[
        str | None, Option(metavar="URL", help="The broker. [default: from the settings]")
    ] = None,
    data: DataFolder = None,
) -> None:
    """Send a test to every target in the settings and to the broker, at once."""
    import asyncio

    from sleepward.sinks.delivery_check import check_delivery

    results = asyncio.run(
        check_delivery(load_settings(data=data, mqtt=mqtt), site, int(time.time()))
    )
    for name, (problem, caution) in results.items():
        print(f"{name}: {f'FAILED: {problem}' if problem else 'sent'}", flush=True)
        if caution:
            print_note(f"{name}: {caution}")
    if any(result.problem for result in results.values()):
        raise Exit(1)


@alerts_app.command("secret")
def print_secret() -> None:
    """Print a new secret for a webhook. Give it to the receiver too."""
    from sleepward.sinks.notifications import new_secret

    print(new_secret())


def _new_note(note: str | None, outcome: str | None) -> "NewNote":
    from pydantic import ValidationError

    from sleepward.alerts.notes import NewNote
    from sleepward.settings import explain

    try:
        return NewNote.model_validate({"note": note, "outcome": outcome})
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _act(
    data: Path | None,
    alert_id: str,
    action: "Action",
    minutes: float = 60,
    note: "NewNote | None" = None,
) -> None:
    from sleepward.residents.staff_actions import answer_alert

    with open_data(data) as context, context.write() as tx:
        alert = answer_alert(tx, command_line(), alert_id, action, minutes, note)
    print(f"Alert {alert.id} is {alert.state}")
