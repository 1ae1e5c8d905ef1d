"""Moves a single machine's data folder into the cluster, one partition at a time."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from sleepward.cluster.commands import checkout
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import Nodes
from sleepward.processing.stream_cache import load_stream, save_stream
from sleepward.runtime.context import Context, ReadTransaction, WriteTransaction, open_context
from sleepward.settings import Settings
from storage.journal import get_meta, set_meta, sole_service
from storage.replication import merging
from storage.tables import audit
from storage.tables.epoch_changes import empty_log
from storage.tables.subjects import Subject, list_subjects
from stream_scoring.errors import ConflictError

_NOTE = "it was moved into a cluster. To use it here again, delete closed.txt\n"


async def move_in(nodes: Nodes, count: int, folder: Path, say: Callable[[str], None]) -> None:
    """After a failure it can be run again, and passes over what has been moved."""
    with _open(folder) as source, sole_service(folder):
        with source.write() as tx:
            if get_meta(tx.db, "simulated"):
                raise ConflictError(
                    "that is a demo's folder, and its residents would pass for real"
                )
            merging.check_finished(tx.db)
            sites = merging.sites_in(tx.db)
            empty_log(tx.db)
        by_partition = defaultdict(list)
        for site in sites:
            by_partition[names.partition_of(site, count)].append(site)
        for place, (partition, own) in enumerate(sorted(by_partition.items())):
            work = partial(_add_sites, source, own, place == 0)
            await checkout.change_partition(nodes, partition, work, None)
            say(f"Moved {', '.join(own)} to partition {partition}")
        left_out = await checkout.change_accounts(nodes, partial(_add_accounts, source, sites))
        for name in left_out:
            say(f"Left out {name}: its name or client id is taken, or its site has no data here")
        say("Moved the users, tokens and credentials")
        (folder / "closed.txt").write_text(_NOTE)


def _add_sites(source: Context, sites: list[str], is_first: bool, folder: Path) -> None:
    with source.read() as source_tx, _open(folder) as target, target.write() as tx:
        done = f"moved:{sites[0]}"
        if get_meta(tx.db, done) == _fingerprint(source_tx):
            return
        if taken := set(sites).intersection(merging.sites_in(tx.db)):
            raise ConflictError(
                f"the cluster has a site {min(taken)} already. Move a site in before its devices"
                " publish to the cluster"
            )
        for site in sites:
            if (theirs := str(source_tx.zone(site))) != (ours := str(tx.zone(site))):
                raise ConflictError(
                    f"site {site} is in {theirs}, but the workers' settings put it in {ours}"
                )
        later = {
            "listening": tx.now.listening - source_tx.now.listening,
            "uptime": tx.now.uptime - source_tx.now.uptime,
        }
        merging.add_sites(source_tx.db, tx.db, sites, later, with_siteless=is_first)
        set_meta(tx.db, done, _fingerprint(source_tx))
        for site in sites:
            for subject in list_subjects(tx.db, site):
                _move_timers(tx, subject, later["listening"])
            audit.record(tx.db, tx.time, audit.command_line(), "site.move_in", site)


def _move_timers(tx: WriteTransaction, subject: Subject, seconds: float) -> None:
    """A hole keeps the grace that it had left."""
    stream = load_stream(tx, subject)
    if stream.heard_at is None and stream.waiting_since is None:
        return
    runs = stream.pending.runs
    stream.pending.set_runs([run._replace(arrived=run.arrived + seconds) for run in runs])
    if stream.heard_at is not None:
        stream.heard_at += seconds
    if stream.waiting_since is not None:
        stream.waiting_since += seconds
    save_stream(tx, subject, stream)


def _add_accounts(source: Context, sites: list[str], folder: Path) -> list[str]:
    with source.read() as source_tx, _open(folder) as target, target.write() as tx:
        return merging.add_accounts(source_tx.db, tx.db, sites)


def _fingerprint(tx: ReadTransaction) -> str:
    """It differs once the service has run in the folder again."""
    return f"{tx.now.uptime} {merging.count_subjects(tx.db)}"


def _open(folder: Path) -> AbstractContextManager[Context]:
    return open_context(Settings(data=folder))
