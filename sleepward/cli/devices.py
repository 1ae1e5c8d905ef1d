"""`sleepward devices`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from sleepward.cli.options import AsJson, DataFolder, SiteFilter, open_data
from sleepward.cli.printing import print_rows, print_warnings
from sleepward.cli.residents import ResidentId, Since, SiteId, changing, time_of
from storage.tables.audit import command_line
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from sleepward.runtime.context import ReadTransaction

devices_app = Typer(help="List devices, and say who wears which.", no_args_is_help=True)

DeviceId = Annotated[str, Argument(metavar="DEVICE", help="The id in its MQTT topic.")]
Until = Annotated[str | None, Option(metavar="TIME", help="Correct only up to this past time.")]


@devices_app.command("list")
def list_devices(data: DataFolder = None, site: SiteFilter = None, as_json: AsJson = False) -> None:
    """List devices, with their wearers and health."""
    from sleepward.reports import views

    with open_data(data) as context, context.read() as tx:
        rows = views.devices(tx, (site,) if site else None)
    columns = ("site", "id", "resident", "data_until", "battery_percent", "silent")
    print_rows(rows, columns, as_json=as_json)


@devices_app.command()
def history(
    device: DeviceId, site: SiteId = None, data: DataFolder = None, as_json: AsJson = False
) -> None:
    """List who wore a device when."""
    from sleepward.reports import views

    with open_data(data) as context, context.read() as tx:
        rows = views.assignments(tx, _site_of(tx, device, site), device)
    print_rows(rows, ("resident", "since", "until"), as_json=as_json)


@devices_app.command()
def assign(
    device: DeviceId,
    resident: ResidentId,
    since: Since = None,
    until: Until = None,
    data: DataFolder = None,
) -> None:
    """Give a device to a resident, or correct who wore it."""
    from sleepward.residents import cautions, staff_actions

    with changing(data, resident) as (tx, subject):
        times = (time_of(text, tx.zone(subject.site)) for text in (since, until))
        moves = staff_actions.assign(tx, command_line(), subject, device, *times)
        warnings = cautions.about_moves(tx, moves, but={subject.key})
    print(f"Device {device} is assigned to {subject.site}/{subject.id}{_ending(until)}")
    print_warnings(warnings)


@devices_app.command()
def swap(
    device: DeviceId,
    other: Annotated[str, Argument(metavar="OTHER", help="Another device of the same site.")],
    site: SiteId = None,
    since: Since = None,
    until: Until = None,
    data: DataFolder = None,
) -> None:
    """Whoever is recorded as wearing each device at --since wears the other from then on."""
    from sleepward.residents import cautions, staff_actions
    from storage.tables.devices import wearer_of
    from storage.tables.subjects import subject_by_key

    with open_data(data) as context, context.write() as tx:
        site, pair = _site_of(tx, device, site), (device, other)
        start, end = (time_of(text, tx.zone(site)) for text in (since, until))
        moves = staff_actions.swap(tx, command_line(), site, pair, start, end)
        keys = [wearer_of(tx.db, site, each, start or tx.time) or 0 for each in pair]
        wearers = [subject_by_key(tx.db, key) for key in keys]
        warnings = cautions.about_moves(tx, moves, but=keys)
    for each, wearer in zip(pair, wearers, strict=True):
        state = f"assigned to {site}/{wearer.id}" if wearer.enrolled else "free"
        print(f"Device {each} is {state}{_ending(until)}")
    print_warnings(warnings)


@devices_app.command()
def release(
    device: DeviceId,
    site: SiteId = None,
    since: Since = None,
    until: Until = None,
    data: DataFolder = None,
) -> None:
    """Say that nobody wears a device, so that it raises no alert."""
    from sleepward.residents import cautions, staff_actions

    with open_data(data) as context, context.write() as tx:
        site = _site_of(tx, device, site)
        times = (time_of(text, tx.zone(site)) for text in (since, until))
        moves = staff_actions.release(tx, command_line(), site, device, *times)
        warnings = cautions.about_moves(tx, moves)
    print(f"Device {device} is free{_ending(until)}")
    print_warnings(warnings)


def _site_of(tx: "ReadTransaction", device: str, site: str | None) -> str:
    from storage.tables.devices import list_devices as list_known

    sites = [known.site for known, _ in list_known(tx.db, tx.time, site) if known.id == device]
    if len(sites) != 1:
        raise InputError(f"{len(sites) or 'no'} sites have a device {device!r}; check --site")
    return sites[0]


def _ending(until: str | None) -> str:
    return f" until {until}" if until else ""
