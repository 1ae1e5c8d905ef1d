"""`sleepward erase`."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from sleepward.cli.options import DataFolder, SubjectId, load_settings
from sleepward.cli.printing import print_note, printable
from storage.tables.subjects import Subject, find_subject
from stream_scoring.errors import InputError, NotFoundError

if TYPE_CHECKING:
    from sleepward.cluster.nodes.connection import Nodes
    from sleepward.maintenance.erase import ErasureResult, Plan
    from sleepward.runtime.context import Context, ReadTransaction


def erase(
    subject: SubjectId,
    data: DataFolder = None,
    with_spares: Annotated[
        bool, Option("--with-spares", help="Also what their devices sent while assigned to nobody.")
    ] = False,
    yes: Annotated[bool, Option("--yes", help="Do not ask for confirmation.")] = False,
    wait: Annotated[
        float,
        Option(metavar="SECONDS", min=0, help="How long to wait for InfluxDB and the broker."),
    ] = 60,
) -> None:
    """Erase everything held on one subject for good, also while the service runs.

    Ends with status 1 if something is left, and says what. Running it again carries on.
    """
    from sleepward.maintenance import erase as erasing
    from sleepward.maintenance.backup import plain_errors
    from sleepward.runtime.context import open_context

    settings = load_settings(data=data)
    with (
        open_context(settings) as context,
        plain_errors("the erasure stopped, and can be run again"),
    ):
        plan = _plan(context, subject, with_spares=with_spares, yes=yes)
        result = erasing.finish(context, plan, settings, wait)
        print(f"Erased {', '.join(f'{plan.site}/{name}' for name in plan.ids)} from the journal.")
        with context.read() as tx:
            _say_what_stays(tx, plan, settings.data)
    _say_what_is_left(plan, result)


async def erase_in_cluster(nodes: "Nodes", count: int, site: str, options: dict[str, Any]) -> None:
    """`options` are those of `erase`."""
    from sleepward.cluster.commands.erasing import ClusterErasure

    erasure = ClusterErasure(nodes, count, site, load_settings())
    asked = {name: options[name] for name in ("with_spares", "yes")}
    plan = await erasure.begin(partial(_plan, name=options["subject"], **asked))

    def say_what_stays(context: "Context") -> None:
        with context.read() as tx:
            _say_what_stays(tx, plan, context.settings.data)

    result = await erasure.finish(plan, options["wait"], say_what_stays)
    print(f"Erased {', '.join(f'{site}/{name}' for name in plan.ids)} from the cluster.")
    if set(plan.ids) & set(plan.devices):
        print_note("a device's credential with the same id stays; revoke it if there is one")
    print_note("a worker that is stopped or cut off keeps its old copy until it is back")
    print_note("the nodes' files may hold deleted bytes until they are reused")
    _say_what_is_left(plan, result, f"sleepward cluster run --site {site} erase")


def _plan(context: "Context", name: str, *, with_spares: bool, yes: bool) -> "Plan":
    from sleepward.maintenance import erase as erasing
    from sleepward.maintenance import wear

    try:
        with context.read() as tx:
            if plan := erasing.unfinished_plan(tx, name):
                return plan
            subject = find_subject(tx.db, name)
            going = erasing.spares_to_erase(tx.db, subject, with_spares=with_spares)
            staying = wear.with_epochs(tx.db, wear.spares_of(tx.db, subject))
    except NotFoundError:
        with context.write() as tx:
            if plan := erasing.repeat(tx, name):
                return plan
        raise
    for spare in (spare for spare in staying if spare not in going):
        print_note(
            f"{spare.site}/{spare.id} holds what a device of theirs sent while assigned to nobody, "
            "and stays; if that is theirs, use --with-spares, or erase it afterwards"
        )
    if not yes:
        _confirm(subject, going)
    with context.write() as tx:
        return erasing.begin(tx, subject, with_spares=with_spares)


def _confirm(subject: Subject, spares: list[Subject]) -> None:
    name = f"{subject.site}/{subject.id}"
    others = "".join(f", and on {spare.site}/{spare.id}" for spare in spares)
    print(
        f"This erases everything held on {printable(subject.label)}{others}. It cannot be undone.\n"
        f"Type {name} to go on: ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    if sys.stdin.readline().strip() != name:
        raise InputError("not confirmed, so nothing was erased")


def _say_what_stays(tx: "ReadTransaction", plan: "Plan", folder: Path) -> None:
    from sleepward.maintenance.backup import REPLACED_PREFIX
    from storage.service_journal import RESCUED_PREFIX
    from storage.tables.credentials import list_credentials
    from storage.tables.devices import get_device

    for device in plan.devices:
        if device in plan.ids and get_device(tx.db, plan.site, device):
            print_note(f"the device {device} keeps that id, since others have worn it")
    if any(one.name in plan.ids for one in list_credentials(tx.db, plan.site, revoked=True)):
        print_note("a device's credential has the same id, and stays; revoke it if it is in force")
    if plan.devices:
        print_note(
            f"what {', '.join(plan.devices)} measures from now on is stored; take it off them"
        )
    for name, source in tx.settings.sources.items():
        if source.broker and source.site == plan.site:
            print_note(
                f"the broker of source {name} may retain a reading of theirs; clear it there"
            )
    for path in sorted(folder.glob(f"{REPLACED_PREFIX}*")):
        print_note(f"{path} is left from a restore, and may hold them; delete it")
    for path in sorted(folder.glob(f"{RESCUED_PREFIX}*")):
        print_note(f"{path} is a copy of the journal, and may hold them; delete it")
    for path in sorted(folder.glob(".sleepward-*.partial")):
        print_note(f"{path} is left from an interrupted command, and may hold them; delete it")
    print_note("backups, exports and notifications that went out still hold them")


def _say_what_is_left(
    plan: "Plan", result: "ErasureResult", command: str = "sleepward erase"
) -> None:
    if result.influx_done:
        print("Deleted their points from InfluxDB.")
    if result.influx_refusal:
        print(
            f"NOT DONE: InfluxDB would not delete them ({printable(result.influx_refusal)})."
            " Give its user the right to (on 2.x, a token that can read as well as write), and run"
            " this again. InfluxDB 3 Core cannot delete points:"
            " there, run `sleepward rebuild-influx` into a new database, and delete the old one."
        )
    for step in result.waiting:
        print(f"NOT DONE: {step}.")
    if result.waiting:
        print(
            "Their id stays in the journal until that is done. With the service running, finish "
            f"with `{command} --subject {plan.site}/{plan.ids[0]}`."
        )
    if result.waiting or result.influx_refusal:
        raise Exit(1)
