"""`sleepward residents` and `sleepward devices`."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from sleepward.cli.options import AsJson, DataFolder, RestScorer, Scorer, SiteFilter, open_data
from sleepward.cli.printing import print_rows
from storage.tables.audit import command_line
from storage.tables.subjects import Subject, find_subject, list_subjects
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from sleepward.residents.enrolment import Details
    from sleepward.runtime.context import WriteTransaction

residents_app = Typer(help="Enrol, list and discharge residents.", no_args_is_help=True)
devices_app = Typer(help="List devices, and say who wears which.", no_args_is_help=True)

ResidentId = Annotated[str, Argument(metavar="RESIDENT", help="ID, or SITE/ID.")]
DeviceId = Annotated[str, Argument(metavar="DEVICE", help="The id in its MQTT topic.")]
SiteId = Annotated[
    str | None,
    Option(metavar="ID", help="As in MQTT topics. [default: the only one, or `default`]"),
]
_TIME_HELP = "ISO 8601; without an offset, the site's local time. [default: now]"
Since = Annotated[str | None, Option(metavar="TIME", help=_TIME_HELP)]


@residents_app.command("list")
def list_residents(
    data: DataFolder = None, site: SiteFilter = None, as_json: AsJson = False
) -> None:
    """List residents, and devices that stand for themselves."""
    from sleepward.reports import views

    with open_data(data) as context, context.read() as tx:
        rows = [views.resident(tx, subject) for subject in list_subjects(tx.db, site)]
    columns = ("site", "id", "display_name", "room", "unit", "device", "enrolled", "discharged_at")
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
    from sleepward.residents import staff_actions

    if since and not device:
        raise InputError("--since says when they got a device, so it needs --device")
    alerts = {"active_at_night": active_at_night, "not_up": not_up}
    details = resident_details(
        display_name=name, room=room, unit=unit, scorer=scorer, rest_scorer=rest_scorer, **alerts
    )
    with open_data(data, create=True) as context, context.write() as tx:
        site, resident = place_of(tx, f"{site}/{resident}" if site else resident)
        subject = staff_actions.enrol(tx, command_line(), site, resident, details)
        if device:
            staff_actions.assign(tx, command_line(), subject, device, _time(since, tx.zone(site)))
    wearing = f", with device {device}," if device else ""
    print(f"Enrolled {site}/{resident}{wearing} in {context.journal.path.parent.resolve()}")


@residents_app.command()
def discharge(
    resident: ResidentId,
    at: Annotated[str | None, Option(metavar="TIME", help=_TIME_HELP)] = None,
    data: DataFolder = None,
) -> None:
    """Free a resident's device and end their alerts. Their history stays."""
    from sleepward.residents import staff_actions

    with _changing(data, resident) as (tx, subject):
        staff_actions.discharge(tx, command_line(), subject, _time(at, tx.zone(subject.site)))
    print(f"Discharged {subject.site}/{subject.id}")


@residents_app.command()
def diary(
    resident: ResidentId,
    file: Annotated[Path, Argument(metavar="FILE", help="CSV with date, bed_time, get_up_time.")],
    data: DataFolder = None,
) -> None:
    """Set bed and get-up times for nights that are not final yet."""
    from ingest.files.diary import read_diary
    from sleepward.residents import staff_actions

    with _changing(data, resident) as (tx, subject):
        entries = read_diary(file, tx.zone(subject.site))
        staff_actions.add_diary(tx, command_line(), subject, entries)
    print(f"Stored {len(entries)} diary entries for {subject.site}/{subject.id}")


@devices_app.command("list")
def list_devices(data: DataFolder = None, site: SiteFilter = None, as_json: AsJson = False) -> None:
    """List devices, with their wearers and health."""
    from sleepward.reports import views

    with open_data(data) as context, context.read() as tx:
        rows = views.devices(tx, (site,) if site else None)
    columns = ("site", "id", "resident", "data_until", "battery_percent", "silent")
    print_rows(rows, columns, as_json=as_json)


@devices_app.command()
def assign(
    device: DeviceId, resident: ResidentId, since: Since = None, data: DataFolder = None
) -> None:
    """Give a device to a resident, or move it to one from someone else."""
    from sleepward.residents import staff_actions

    with _changing(data, resident) as (tx, subject):
        staff_actions.assign(
            tx, command_line(), subject, device, _time(since, tx.zone(subject.site))
        )
    print(f"Device {device} is assigned to {subject.site}/{subject.id}")


@devices_app.command()
def release(
    device: DeviceId, site: SiteId = None, since: Since = None, data: DataFolder = None
) -> None:
    """Say that nobody wears a device, so that it raises no alert."""
    from sleepward.residents import staff_actions
    from storage.tables.devices import list_devices as list_known

    with open_data(data) as context, context.write() as tx:
        sites = [known.site for known, _ in list_known(tx.db, tx.time, site) if known.id == device]
        if len(sites) != 1:
            raise InputError(f"{len(sites) or 'no'} sites have a device {device!r}; check --site")
        (site,) = sites
        staff_actions.release(tx, command_line(), site, device, _time(since, tx.zone(site)))
    print(f"Device {device} is free")


def resident_details(**fields: object) -> "Details":
    from pydantic import ValidationError

    from sleepward.residents.enrolment import Details
    from sleepward.settings import explain

    try:
        return Details.model_validate(fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None


@contextmanager
def _changing(data: Path | None, resident: str) -> Iterator[tuple["WriteTransaction", Subject]]:

    with open_data(data) as context, context.write() as tx:
        yield tx, find_subject(tx.db, resident)


def _time(text: str | None, zone: tzinfo) -> int | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a time such as 2026-03-01T14:30") from None
    return int(moment.replace(tzinfo=moment.tzinfo or zone).timestamp())
