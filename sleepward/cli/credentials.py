"""`sleepward credentials`."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ingest.broker.permissions import CredentialRole, username_of
from sleepward.cli.options import AsJson, DataFolder, SiteFilter, open_data
from sleepward.cli.printing import print_rows
from stream_scoring.errors import InputError

MAX_AT_ONCE = 200_000

credentials_app = Typer(
    help="Make and revoke devices' logins, for the embedded broker and HTTP.", no_args_is_help=True
)
commands = Typer()
commands.add_typer(credentials_app, name="credentials")

TheRole = Annotated[CredentialRole, Argument(metavar="ROLE", help="device, gateway or reader.")]
Site = Annotated[str, Argument(metavar="SITE", help="As in MQTT topics.")]
Names = Annotated[
    list[str] | None,
    Argument(metavar="NAME", help="A device's id, or any name for the other roles."),
]
NamesFile = Annotated[
    Path | None, Option("--from", metavar="FILE", help="Take names from this file, one a line.")
]


@credentials_app.command()
def add(
    role: TheRole,
    site: Site,
    names: Names = None,
    names_file: NamesFile = None,
    client_id: Annotated[
        str | None,
        Option(metavar="ID", help="For a device whose client id is fixed. [default: the username]"),
    ] = None,
    data: DataFolder = None,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    as_json: AsJson = False,
) -> None:
    """Make logins, and print their passwords, once.

    A device may send its own readings, a gateway those of the site's devices and sources, and a
    reader may subscribe to the site's states and alerts. From the first on, all must log in.
    """
    import re

    from sleepward.broker.authenticator import is_the_services
    from sleepward.reports.csv_tables import write_csv
    from storage.tables import audit, credentials

    chosen = _names(site, names, names_file)
    if as_csv and as_json:
        raise InputError("give --csv or --json, not both")
    if client_id is not None and len(chosen) > 1:
        raise InputError("--client-id is for one name at a time")
    if client_id is not None and not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_:-]{0,127}", client_id):
        raise InputError(
            "a client id is up to 128 letters, digits, colons, hyphens or underscores,"
            " and begins with a letter or digit"
        )
    rows, who = [], audit.command_line()
    with open_data(data, create=True) as context:
        if client_id and is_the_services(context.settings, client_id):
            raise InputError(f"the client id {client_id} is the service's")
        with context.write() as tx:
            is_first = not credentials.any_ever_made(tx.db)
            for name in chosen:
                user = username_of(role, site, name)
                new = credentials.Credential(user, client_id or user, role, site, name, tx.time)
                password = credentials.add(tx.db, new)
                rows.append({"username": user, "password": password, "client_id": new.client_id})
                audit.record(tx.db, tx.time, who, "credential.add", site, detail={"username": user})
    if as_csv:
        write_csv(list(rows[0]), rows, sys.stdout)
    else:
        print_rows(rows, list(rows[0]), as_json=as_json)
    print("Passwords are not kept, so note them now.", file=sys.stderr)
    if context.settings.mqtt:
        print("They work over HTTP, but not on the broker that `mqtt` names.", file=sys.stderr)
    elif is_first:
        print(
            f"The broker of {context.settings.data} now asks everyone to log in.", file=sys.stderr
        )


@credentials_app.command("list")
def list_credentials(
    data: DataFolder = None,
    site: SiteFilter = None,
    revoked: Annotated[bool, Option("--revoked", help="Include revoked ones.")] = False,
    as_json: AsJson = False,
) -> None:
    """List logins, without their passwords."""
    from storage.tables import credentials

    with open_data(data) as context, context.read() as tx:
        found = credentials.list_credentials(tx.db, site, revoked=revoked)
    columns = ("role", "site", "name", "username", "client_id", "created_at", "revoked_at")
    rows = [
        {column: getattr(each, column) for column in columns}
        | {"created_at": _moment(each.created_at), "revoked_at": _moment(each.revoked_at)}
        for each in found
    ]
    print_rows(rows, columns[3:], as_json=as_json)


@credentials_app.command()
def revoke(
    role: TheRole,
    site: Site,
    names: Names = None,
    names_file: NamesFile = None,
    data: DataFolder = None,
) -> None:
    """End logins. Whoever is connected with one is disconnected within seconds."""
    from storage.tables import audit, credentials

    chosen = _names(site, names, names_file)
    who = audit.command_line()
    with open_data(data) as context, context.write() as tx:
        for name in chosen:
            user = username_of(role, site, name)
            credentials.revoke(tx.db, user, tx.time)
            audit.record(tx.db, tx.time, who, "credential.revoke", site, detail={"username": user})
    print(f"Revoked {len(chosen):,}.", file=sys.stderr)


def _names(site: str, names: list[str] | None, file: Path | None) -> list[str]:
    """Checked, and without repeats."""
    from ingest.files.text import read_text
    from ingest.messages.fields import checked_id

    checked_id(site, "site")
    chosen = dict.fromkeys(checked_id(name, "device, gateway or reader") for name in names or ())
    where = f"{file}"
    try:
        for number, line in enumerate(read_text(file).splitlines() if file else (), 1):
            where = f"{file}, line {number}"
            if line.strip():
                chosen[checked_id(line.strip(), "device, gateway or reader")] = None
            if len(chosen) > MAX_AT_ONCE:
                raise InputError(f"at most {MAX_AT_ONCE:,} names are taken at once")
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if not chosen:
        raise InputError("give at least one NAME, or a file of them with --from")
    return list(chosen)


def _moment(seconds: int | None) -> str | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat()
