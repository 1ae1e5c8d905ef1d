"""`sleepward users`, `sleepward tokens` and `sleepward audit`."""

import getpass
import json
import sys
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from sleepward.cli.options import AsJson, DataFolder, SiteFilter, open_data
from sleepward.cli.printing import print_rows
from storage.tables import accounts as account_store
from storage.tables import audit
from storage.tables.accounts import Sites, Token, User, UserRole, has_accounts
from storage.tables.audit import command_line
from storage.tables.subjects import list_sites
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from sleepward.runtime.context import ReadTransaction

commands = Typer()
users = Typer(help="Logins for people, on the page.", no_args_is_help=True)
tokens = Typer(help="Tokens for programs that use the API.", no_args_is_help=True)
commands.add_typer(users, name="users")
commands.add_typer(tokens, name="tokens")


_ROLE_HELP = "A viewer reads; a carer also answers alerts and assigns devices; an admin does all."
_SCREEN_HELP = "For a wall screen: a viewer who stays logged in."
Name = Annotated[str, Argument(metavar="NAME")]
RoleOption = Annotated[UserRole, Option("--role", help=_ROLE_HELP)]
OnlySites = Annotated[
    list[str] | None, Option("--site", metavar="ID", help="Only this site; repeat it for more.")
]
AllSites = Annotated[bool, Option("--all-sites", help="Every site, present and future.")]


@users.command("add")
def add_user(
    name: Name,
    role: RoleOption,
    site: OnlySites = None,
    all_sites: AllSites = False,
    screen: Annotated[bool, Option("--screen", help=_SCREEN_HELP)] = False,
    data: DataFolder = None,
) -> None:
    """Add a login, for all sites unless --site is given.

    The password is asked for, or read from standard input.
    """
    from sleepward.access import accounts

    sites = _sites(site, all_sites)
    with open_data(data, create=True) as context:
        with context.read() as tx:
            user = User(name, role, sites, "", tx.time, screen)
            accounts.check_new_user(tx.db, user)
            _warn_of_new_sites(tx, sites)
        user = user._replace(password_hash=_ask_for_password(name))
        with context.write() as tx:
            accounts.add_user(tx.db, tx.time, command_line(), user)
    print(f"Added {_describe(user)}, in {context.journal.path.parent.resolve()}")


@users.command("list")
def list_users(data: DataFolder = None, as_json: AsJson = False) -> None:
    """List logins."""
    with open_data(data) as context, context.read() as tx:
        rows = [
            _row(tx, user, as_json) | {"screen": bool(user.screen)}
            for user in account_store.list_users(tx.db)
        ]
    print_rows(rows, ("name", "role", "sites", "screen", "created_at"), as_json=as_json)


@users.command("change")
def change_user(
    name: Name,
    role: Annotated[UserRole | None, Option(help=_ROLE_HELP)] = None,
    site: OnlySites = None,
    all_sites: AllSites = False,
    screen: Annotated[bool | None, Option("--screen/--no-screen", help=_SCREEN_HELP)] = None,
    password: Annotated[
        bool, Option("--new-password", help="Ask for one, or read it from standard input.")
    ] = False,
    log_out: Annotated[bool, Option("--log-out", help="End all their sessions.")] = False,
    data: DataFolder = None,
) -> None:
    """Change a login, from its next request on. --site replaces its sites."""
    from sleepward.access import accounts

    wanted: dict[str, Any] = {"role": role, "screen": screen}
    wanted = {field: value for field, value in wanted.items() if value is not None}
    if site or all_sites:
        wanted["sites"] = _sites(site, all_sites)
    if not (wanted or password or log_out):
        raise InputError("say what to change; --help lists the options")
    with open_data(data) as context:
        with context.read() as tx:
            accounts.check_screen(accounts.find_user(tx.db, name)._replace(**wanted))
            _warn_of_new_sites(tx, wanted.get("sites"))
        if password:
            wanted["password_hash"] = _ask_for_password(name)
        with context.write() as tx:
            user = accounts.find_user(tx.db, name)._replace(**wanted)
            accounts.change_user(tx.db, tx.time, command_line(), user, log_out=log_out)
    print(f"Changed {_describe(user)}")


@users.command("remove")
def remove_user(name: Name, data: DataFolder = None) -> None:
    """Remove a login, and end its sessions at once."""
    from sleepward.access import accounts

    with open_data(data) as context, context.write() as tx:
        accounts.remove_user(tx.db, tx.time, command_line(), name)
        _warn_if_none_is_left(tx)
    print(f"Removed {name}")


@tokens.command("add")
def add_token(
    name: Name,
    role: RoleOption,
    site: OnlySites = None,
    all_sites: AllSites = False,
    days: Annotated[
        int | None, Option(metavar="N", min=1, max=3660, help="Let it expire. [default: never]")
    ] = None,
    data: DataFolder = None,
) -> None:
    """Print a new token, for all sites unless --site is given. It cannot be shown again."""
    from sleepward.access import accounts

    sites = _sites(site, all_sites)
    with open_data(data, create=True) as context, context.write() as tx:
        _warn_of_new_sites(tx, sites)
        expires_at = tx.time + days * 86_400 if days else None
        secret = accounts.add_token(tx.db, tx.time, command_line(), name, role, sites, expires_at)
    folder = context.journal.path.parent.resolve()
    print(f"Added token {name}, {role} at {_say_sites(sites)}, in {folder}", file=sys.stderr)
    print("Send it as `Authorization: Bearer TOKEN`. It is shown only now.", file=sys.stderr)
    print(secret)


@tokens.command("list")
def list_tokens(data: DataFolder = None, as_json: AsJson = False) -> None:
    """List tokens, without their secrets."""
    from sleepward.reports.views import iso

    with open_data(data) as context, context.read() as tx:
        rows = [
            _row(tx, token, as_json) | {"expires_at": iso(tx, "", token.expires_at)}
            for token in account_store.list_tokens(tx.db)
        ]
    print_rows(rows, ("name", "role", "sites", "created_at", "expires_at"), as_json=as_json)


@tokens.command("revoke")
def revoke_token(name: Name, data: DataFolder = None) -> None:
    """Revoke a token at once. NAME may be the token itself, if it has leaked."""
    from sleepward.access import accounts

    with open_data(data) as context, context.write() as tx:
        accounts.revoke_token(tx.db, tx.time, command_line(), name)
        _warn_if_none_is_left(tx)
    print("Revoked")


@commands.command("audit")
def show_audit(
    data: DataFolder = None,
    site: SiteFilter = None,
    subject: Annotated[
        str | None, Option(metavar="ID", help="Only this resident: ID, or SITE/ID.")
    ] = None,
    who: Annotated[str | None, Option(metavar="NAME", help="Only what they did.")] = None,
    limit: Annotated[
        int, Option(metavar="N", min=0, max=10**9, help="The newest N; 0 for all.")
    ] = 100,
    as_json: AsJson = False,
) -> None:
    """Show who acknowledged or changed what, newest first."""
    from sleepward.reports.views import audit_entry

    if subject and "/" in subject:
        site, _, subject = subject.partition("/")
    with open_data(data) as context, context.read() as tx:
        found = audit.list_entries(
            tx.db, [site] if site else None, subject=subject, who=who, limit=limit or -1
        )
        rows = [audit_entry(tx, entry) for entry in found]
    if not as_json:
        for row in rows:
            pairs = (f"{key}={_say(value)}" for key, value in row["detail"].items())
            row["detail"] = " ".join(pairs)
    print_rows(rows, ("time", "who", "action", "site", "subject", "detail"), as_json=as_json)


def _ask_for_password(name: str) -> str:
    """Returns its hash. A flag would leave the password in the shell's history and in `ps`."""
    from sleepward.access.passwords import check_new_password, hash_password

    if sys.stdin.isatty():
        password = getpass.getpass(f"Password for {name}: ")
        check_new_password(password, name)
        if getpass.getpass("Again: ") != password:
            raise InputError("the two passwords differ")
    else:
        try:
            password = sys.stdin.buffer.readline(4096).decode("utf-8-sig").rstrip("\r\n")
        except UnicodeDecodeError:
            raise InputError("the password on standard input is not UTF-8") from None
        if not password:
            raise InputError("give the password on standard input, or run this in a terminal")
        check_new_password(password, name)
    return hash_password(password)


def _sites(sites: list[str] | None, all_sites: bool) -> Sites:
    from sleepward.access.accounts import checked_sites

    if sites and all_sites:
        raise InputError("give either --site or --all-sites")
    return checked_sites(part for site in sites for part in site.split(",")) if sites else None


def _warn_of_new_sites(tx: "ReadTransaction", sites: Sites) -> None:
    known = {*list_sites(tx.db), *tx.settings.sites}
    for site in sites or ():
        if known and site not in known:
            print(f"Note: site {site} has no residents yet; check its spelling", file=sys.stderr)


def _warn_if_none_is_left(tx: "ReadTransaction") -> None:
    if not has_accounts(tx.db):
        print(
            "Note: no user or token is left. A running service stays closed. Without http_password"
            " it will start again only on loopback, and ask for no login there.",
            file=sys.stderr,
        )


def _row(tx: "ReadTransaction", account: User | Token, as_json: bool) -> dict[str, Any]:
    from sleepward.reports.views import iso

    return {
        "name": account.name,
        "role": account.role,
        "sites": account.sites if as_json else _say_sites(account.sites),
        "created_at": iso(tx, "", account.created_at),
    }


def _describe(user: User) -> str:
    return f"{user.name}, {user.role} at {_say_sites(user.sites)}"


def _say_sites(sites: Sites) -> str:
    return "all sites" if sites is None else ", ".join(sites)


def _say(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
