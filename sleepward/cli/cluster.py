"""`sleepward worker` and `sleepward cluster`."""

import os
import subprocess
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Exit, Option, Typer
from typer.main import get_command

from sleepward.cli.erase import erase, erase_in_cluster
from sleepward.cli.options import AsJson
from sleepward.cli.printing import print_rows
from sleepward.cli.serve import Http, Influx
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from sleepward.cluster.nodes.connection import Nodes

T = TypeVar("T")

commands = Typer()
cluster = Typer(help="Look after a cluster. See docs/operations/cluster.md.", no_args_is_help=True)
commands.add_typer(cluster, name="cluster")

_NOT_FOR_A_CLUSTER = {
    "backup": "use `sleepward cluster copy`",
    "restore": "use `sleepward cluster move-in`",
    **dict.fromkeys(("serve", "demo", "worker", "cluster"), "it is no command on a data folder"),
}


@commands.command()
def worker(
    data: Annotated[
        Path | None,
        Option(metavar="DIR", help="For its disposable copies. [default: sleepward-data]"),
    ] = None,
    http: Http = None,
    influx: Influx = None,
) -> None:
    """Run a share of a cluster's partitions until Ctrl-C or SIGTERM."""
    from sleepward.cluster.run import run
    from sleepward.settings import load_settings

    def announce(name: str, url: str) -> None:
        print(f"Worker {name} is at {url}", flush=True)

    run(load_settings(data=data, http=http, influx=influx), announce)


@cluster.command()
def status(
    site: Annotated[
        list[str] | None, Option(metavar="ID", help="Only this site's partition; may be repeated.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show which worker owns each partition, and which keep a copy. Exits with 1 if any is free."""
    import asyncio

    from sleepward.cluster.nodes.membership import LISTEN_SECONDS, Membership
    from sleepward.cluster.nodes.names import partition_of

    async def listen(nodes: "Nodes", count: int) -> Membership:
        membership = Membership(nodes, count, expiry_seconds=60)
        await membership.listen()
        await asyncio.sleep(2 * LISTEN_SECONDS)
        return membership

    membership = _with_cluster(listen)
    workers, owned = membership.workers(), membership.owned()
    wanted = [(name, partition_of(name, membership.count)) for name in site or ()]
    rows = [
        ({"site": name} if name else {})
        | {
            "partition": n,
            "owner": next((worker for worker, last in workers.items() if n in last.owned), None),
            "copies": " ".join(worker for worker, last in workers.items() if n in last.copies),
            "problems": " ".join(owned[n].problems) if n in owned else "no-owner",
        }
        for name, n in wanted or [("", n) for n in range(membership.count)]
    ]
    print_rows(rows, list(rows[0]), as_json=as_json)
    raise Exit(any(row["owner"] is None for row in rows))


@cluster.command(context_settings={"allow_interspersed_args": False})
def run(
    command: Annotated[list[str], Argument(metavar="COMMAND...", help="Such as: users list")],
    site: Annotated[
        str | None, Option(metavar="ID", help="Its site. Omit it for accounts and credentials.")
    ] = None,
) -> None:
    """Run a command that takes --data, on the cluster. The site's messages wait meanwhile."""
    from ingest.messages.fields import checked_id
    from sleepward.cluster.commands import checkout
    from sleepward.cluster.nodes.names import partition_of

    if advice := _NOT_FOR_A_CLUSTER.get(command[0]):
        raise InputError(f"{command[0]} cannot be run on the cluster; {advice}")
    if any(word.partition("=")[0] == "--data" for word in command):
        raise InputError("leave out --data; the cluster is the data folder")
    if not (site or command[0] in ("users", "tokens", "credentials", "audit")):
        raise InputError("say which site it is for: sleepward cluster run --site ID COMMAND...")
    if command[0] == "erase" and site:
        options = _options_of_erase(command[1:])
        checked_id(site, "site")
        return _with_cluster(lambda nodes, count: erase_in_cluster(nodes, count, site, options))

    def work(folder: Path) -> int:
        environment = os.environ | {"SLEEPWARD_DATA": str(folder)}
        return subprocess.call([sys.executable, "-m", "sleepward", *command], env=environment)

    async def check_out(nodes: "Nodes", count: int) -> int:
        if not site:
            return await checkout.change_accounts(nodes, work)
        partition = partition_of(checked_id(site, "site"), count)
        return await checkout.change_partition(nodes, partition, work, site)

    code = _with_cluster(check_out)
    if not code:
        print("Done in the cluster. The temporary folder is gone.", file=sys.stderr)
    raise Exit(code)


@cluster.command()
def copy(
    folder: Annotated[Path, Argument(metavar="DIR", help="A new or empty folder.")],
    site: Annotated[
        str | None, Option(metavar="ID", help="Only the partition that holds this site.")
    ] = None,
) -> None:
    """Copy the cluster's journals into ordinary data folders, while it runs."""
    from sleepward.cluster.commands.checkout import change_accounts, copy_out
    from sleepward.cluster.nodes import names
    from sleepward.runtime.context import open_context
    from sleepward.settings import Settings
    from storage.tables import audit

    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder")

    def record(accounts: Path) -> None:
        with open_context(Settings(data=accounts)) as context, context.write() as tx:
            who = audit.command_line()
            audit.record(tx.db, tx.time, who, "cluster.copy", detail={"site": site})

    async def copy_all(nodes: "Nodes", count: int) -> None:
        await change_accounts(nodes, record)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if site:
            await copy_out(nodes, names.partition_of(site, count), folder)
            return
        await copy_out(nodes, names.SHARED, folder / names.SHARED)
        for partition in range(count):
            await copy_out(nodes, partition, folder / f"partition-{partition}")

    _with_cluster(copy_all)
    print(f"Copied to {folder}")


@cluster.command("move-in")
def move_in(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a stopped service.")],
) -> None:
    """Move a data folder's sites, accounts and credentials into the cluster."""
    from sleepward.cluster.commands import moving

    _with_cluster(lambda nodes, count: moving.move_in(nodes, count, folder, print))


def _options_of_erase(arguments: list[str]) -> dict[str, Any]:
    alone = Typer(add_completion=False)
    alone.command()(erase)
    return get_command(alone).make_context("sleepward cluster run erase", arguments).params


def _with_cluster(work: Callable[["Nodes", int], Awaitable[T]]) -> T:
    import asyncio

    from sleepward.cluster.nodes.connection import connect
    from sleepward.cluster.nodes.streams import partition_count
    from sleepward.settings import load_settings
    from storage.journal import JOURNAL_ERRORS

    async def connected() -> T:
        async with connect(load_settings()) as nodes:
            return await work(nodes, await partition_count(nodes))

    try:
        return asyncio.run(connected())
    except (*JOURNAL_ERRORS, OSError) as error:
        raise InputError(
            f"the cluster did not confirm it, so see whether it was done: {error}"
        ) from None
