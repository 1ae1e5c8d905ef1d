"""`sleepward residents`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option, Typer

from sleepward.cli.options import (
    AsJson,
    DataFolder,
    RestScorer,
    Scorer,
    SiteFilter,
    load_settings,
    open_data,
)
from sleepward.cli.printing import print_note, print_rows, print_warnings
from storage.tables.audit import command_line
from storage.tables.subjects import Subject, find_subject, list_subjects
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel

    from sleepward.residents.enrolment import Details
    from sleepward.runtime.context import WriteTransaction

_Model = TypeVar("_Model", bound="BaseModel")

residents_app = Typer(help="Enrol, list and discharge residents.", no_args_is_help=True)

ResidentId = Annotated[str, Argument(metavar="RESIDENT", help="ID, or SITE/ID.")]
SiteId = Annotated[
    str | None,
    Option(metavar="ID", help="As in MQTT topics. [default: the only one, or `default`]"),
]
TIME_HELP = "ISO 8601; without an offset, the site's local time. [default: now]"
Since = Annotated[str | None, Option(metavar="TIME", help=TIME_HELP)]


@residents_app.command("list")
def list_residents(
    data: DataFolder = None, site: SiteFilter = None, as_json: AsJson = False
) -> None:
    """List residents, and devices that stand for themselves."""
    from sleepward.reports import views

    with open_data(data) as context, context.read() as tx:
        rows = [views.resident(tx, subject) for subject in list_subjects(tx.db, site)]
    columns = (
        "site",
        "id",
        "display_name",
        "room",
        "unit",
        "device",
        "enrolled",
        "discharged_at",
        "away_since",
    )
    print_rows(rows, columns, as_json=as_json)


@residents_app.command()
def enrol(
    resident: Annotated[str, Argument(metavar="ID", help="Shown in topics and logs: not a name.")],
    site: SiteId = None,
    name: Annotated[str | None, Option(metavar="TEXT", help="The name that staff see.")] = None,
    room: Annotated[str | None, Option(metavar="TEXT", help="Their room.")] = None,
    unit: Annotated[str | None, Option(metavar="TEXT", help="Their corridor or unit.")] = None,
    device: Annotated[str | None, Option(metavar="ID", help="Give them this device.")] = None,
    since: Since = None,
    active_at_night: Annotated[
        bool | None,
        Option("--active-at-night/--no-active-at-night", help="Alert when up for long."),
    ] = None,
    not_up: Annotated[
        bool | None, Option("--not-up/--no-not-up", help="Alert when not up at the usual time.")
    ] = None,
    scorer: Scorer = None,
    rest_scorer: RestScorer = None,
    data: DataFolder = None,
) -> None:
    """Enrol a resident, change their details, or take a discharged one back."""

    from sleepward.processing.subjects import place_of
    from sleepward.residents import cautions, staff_actions

    if since and not device:
        raise InputError("--since says when they got a device, so it needs --device")
    alerts = {"active_at_night": active_at_night, "not_up": not_up}
    details = resident_details(
        display_name=name, room=room, unit=unit, scorer=scorer, rest_scorer=rest_scorer, **alerts
    )
    with open_data(data, create=True) as context, context.write() as tx:
        site, resident = place_of(tx, f"{site}/{resident}" if site else resident)
        warnings = cautions.about_name(tx, site, resident, details.display_name)
        subject = staff_actions.enrol(tx, command_line(), site, resident, details)
        if device:
            start = time_of(since, tx.zone(site))
            moves = staff_actions.assign(tx, command_line(), subject, device, start)
            warnings += cautions.about_moves(tx, moves, but={subject.key})
    wearing = f", with device {device}," if device else ""
    print(f"Enrolled {site}/{resident}{wearing} in {context.journal.path.parent.resolve()}")
    print_warnings(warnings)


@residents_app.command("enrol-all")
def enrol_all(
    file: Annotated[
        Path, Argument(metavar="FILE", help="CSV or xlsx with id, name, room, unit and device.")
    ],
    site: SiteId = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show it all, and save nothing.")] = False,
    data: DataFolder = None,
) -> None:
    """Enrol or change everyone in a spreadsheet: all of them, or at any fault nobody."""
    from tempfile import TemporaryDirectory

    from ingest.files.roster import read_roster
    from sleepward.residents.roster import enrol_roster
    from storage.journal import FILE_NAME

    roster = read_roster(file)
    with TemporaryDirectory() as scratch:
        if dry_run and not (load_settings(data=data).data / FILE_NAME).exists():
            data = Path(scratch)
        with open_data(data, create=True) as context:
            outcome = enrol_roster(context, command_line(), roster, site, dry_run=dry_run)
    columns = ("line", "action", "site", "id", "display_name", "room", "unit", "device")
    print_rows([row._asdict() for row in outcome.rows], columns, as_json=False)
    print(
        f"Dry run, so nothing is saved: {outcome.tally}." if dry_run else f"Saved: {outcome.tally}."
    )
    for note in roster.notes:
        print_note(note)
    print_warnings(outcome.warnings)


@residents_app.command()
def discharge(
    resident: ResidentId,
    at: Annotated[str | None, Option(metavar="TIME", help=TIME_HELP)] = None,
    wait: Annotated[
        float, Option(metavar="SECONDS", min=0, help="How long to wait for their queued messages.")
    ] = 60,
    data: DataFolder = None,
) -> None:
    """Free a resident's device and end their alerts. Their history stays."""
    from sleepward.residents import staff_actions
    from sleepward.residents.queued_data import wait_for_queued

    with open_data(data) as context:
        wait_for_queued(context, resident, wait)
    with changing(data, resident) as (tx, subject):
        staff_actions.discharge(tx, command_line(), subject, time_of(at, tx.zone(subject.site)))
    print(f"Discharged {subject.site}/{subject.id}")


def resident_details(**fields: object) -> "Details":
    from sleepward.residents.enrolment import Details

    return validated(Details, fields)


def validated(model: type[_Model], fields: Mapping[str, object]) -> _Model:
    from pydantic import ValidationError

    from sleepward.settings import explain

    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None


@contextmanager
def changing(data: Path | None, resident: str) -> Iterator[tuple["WriteTransaction", Subject]]:

    with open_data(data) as context, context.write() as tx:
        yield tx, find_subject(tx.db, resident)


def time_of(text: str | None, zone: tzinfo) -> int | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a time such as 2026-03-01T14:30") from None
    return int(moment.replace(tzinfo=moment.tzinfo or zone).timestamp())
