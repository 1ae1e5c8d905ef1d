"""`sleepward alerts`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

from sleepward.commands.options import AsJson, DataFolder, SiteFilter, open_home
from sleepward.commands.printing import print_rows

if TYPE_CHECKING:
    from stream_scoring.alerts import Action

alerts_app = Typer(help="List and answer alerts, and test their delivery.", no_args_is_help=True)

AlertId = Annotated[str, Argument(metavar="ID", help="From `sleepward alerts list`.")]


@alerts_app.command("list")
def list_alerts(
    data: DataFolder = None,
    site: SiteFilter = None,
    resolved: Annotated[bool, Option("--resolved", help="Include resolved alerts.")] = False,
    as_json: AsJson = False,
) -> None:
    """List alerts, newest first."""
    from sleepward.service import views
    from storage import alerts

    with open_home(data) as home, home.view() as view:
        found = alerts.list_alerts(view.db, site, unresolved=not resolved)
        rows = views.alerts(view, found)
    columns = ("id", "raised_at", "site", "subject", "state", "answered_by", "message")
    print_rows(rows, columns, as_json=as_json)


@alerts_app.command()
def acknowledge(alert: AlertId, data: DataFolder = None) -> None:
    """Say that someone has seen an alert."""
    _act(data, alert, "acknowledge")


@alerts_app.command()
def snooze(
    alert: AlertId,
    minutes: Annotated[float, Option(metavar="N", help="At most a week.")] = 60,
    data: DataFolder = None,
) -> None:
    """Put an alert aside. It opens again if its condition lasts."""
    _act(data, alert, "snooze", minutes)


@alerts_app.command()
def resolve(alert: AlertId, data: DataFolder = None) -> None:
    """Close an alert, even if its condition lasts."""
    _act(data, alert, "resolve")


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

    from sleepward.notify.trial import send_trial
    from sleepward.settings import load_settings

    results = asyncio.run(send_trial(load_settings(data=data, mqtt=mqtt), site, int(time.time())))
    for name, problem in results.items():
        print(f"{name}: {f'FAILED: {problem}' if problem else 'sent'}")
    if any(results.values()):
        raise Exit(1)


def _act(data: Path | None, alert_id: str, action: "Action", minutes: float = 60) -> None:
    from sleepward.service.staff import answer_alert
    from storage.audit import command_line

    with open_home(data) as home, home.change() as change:
        alert = answer_alert(change, command_line(), alert_id, action, minutes)
    print(f"Alert {alert.id} is {alert.state}")
