"""`sleepward events`."""

import json
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from sleepward.cli.options import AsJson, DataFolder, open_data
from sleepward.cli.printing import print_rows, printable
from sleepward.cli.residents import ResidentId, changing, validated
from storage.tables.audit import command_line
from storage.tables.care_events import Kind
from storage.tables.subjects import find_subject

if TYPE_CHECKING:
    from sleepward.residents.care_events import EventDetails

events_app = Typer(
    help="Record a new medicine, a fall or the like, and compare the nights around it.",
    no_args_is_help=True,
)

EventId = Annotated[str, Argument(metavar="EVENT", help="Its id, from `sleepward events list`.")]
Note = Annotated[str | None, Option(metavar="TEXT", help="What happened, in one line.")]
_AT_HELP = "A date, or an ISO 8601 time; without an offset, the site's."


@events_app.command("list")
def list_events(resident: ResidentId, data: DataFolder = None, as_json: AsJson = False) -> None:
    """List a resident's events, oldest first."""
    from sleepward.reports import event_views

    with open_data(data) as context, context.read() as tx:
        rows = event_views.events(tx, find_subject(tx.db, resident))
    print_rows(rows, event_views.COLUMNS, as_json=as_json)


@events_app.command()
def add(
    resident: ResidentId,
    kind: Annotated[Kind, Argument(help="What kind of event it is.")],
    at: Annotated[str | None, Option(metavar="TIME", help=f"{_AT_HELP} [default: now]")] = None,
    note: Note = None,
    data: DataFolder = None,
) -> None:
    """Record an event."""
    from sleepward.residents.care_events import add_event

    with changing(data, resident) as (tx, subject):
        event = add_event(tx, command_line(), subject, _details(kind=kind, at=at, note=note))
    print(f"Recorded event {event.id} for {subject.site}/{subject.id}")


@events_app.command()
def change(
    resident: ResidentId,
    event: EventId,
    kind: Annotated[Kind | None, Option(help="What kind of event it is.")] = None,
    at: Annotated[str | None, Option(metavar="TIME", help=_AT_HELP)] = None,
    note: Note = None,
    data: DataFolder = None,
) -> None:
    """Change an event. What is left out stays as it was."""
    from sleepward.residents.care_events import change_event

    with changing(data, resident) as (tx, subject):
        change_event(tx, command_line(), subject, event, _details(kind=kind, at=at, note=note))
    print(f"Changed event {event} of {subject.site}/{subject.id}")


@events_app.command()
def remove(resident: ResidentId, event: EventId, data: DataFolder = None) -> None:
    """Remove an event."""
    from sleepward.residents.care_events import remove_event

    with changing(data, resident) as (tx, subject):
        remove_event(tx, command_line(), subject, event)
    print(f"Removed event {event} of {subject.site}/{subject.id}")


@events_app.command()
def compare(
    resident: ResidentId, event: EventId, data: DataFolder = None, as_json: AsJson = False
) -> None:
    """Compare the 14 nights before an event with the 14 after it."""
    from dashboards.figures import care_events as wording
    from sleepward.reports import event_views
    from sleepward.residents.care_events import find_event
    from storage.tables.care_events import read_events
    from storage.tables.summaries import read_nights

    with open_data(data) as context, context.read() as tx:
        subject = find_subject(tx.db, resident)
        found, zone = find_event(tx, subject, event), tx.zone(subject.site)
        if as_json:
            print(json.dumps(event_views.comparison(tx, subject, found), indent=2))
            return
        events, nights = read_events(tx.db, subject.key), read_nights(tx.db, subject.key)
    table = wording.before_and_after(found, events, nights, zone)
    print(f"{wording.say_when(found, zone)}  {printable(found.label)}\n{table.summary}")
    if table.rows:
        rows = [dict(zip(wording.HEADINGS, row.cells, strict=True)) for row in table.rows]
        print_rows(rows, wording.HEADINGS, as_json=False)
        print(*map(printable, table.notes), wording.CAUTION, sep="\n")


def _details(**fields: str | None) -> "EventDetails":
    from sleepward.residents.care_events import EventDetails

    return validated(EventDetails, fields)
