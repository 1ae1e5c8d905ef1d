"""Moves a single machine's data folder into the cluster, one partition at a time."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from sleepward.cluster import borrowing, merging, names
from sleepward.cluster.bus import Bus
from sleepward.service.home import Home, View, visit
from sleepward.settings import Settings
from storage import audit
from storage.journal import get_meta, set_meta, sole_service
from stream_scoring.errors import ConflictError

_NOTE = "it was moved into a cluster. To use it here again, delete closed.txt\n"


async def move_in(bus: Bus, count: int, folder: Path, say: Callable[[str], None]) -> None:
    """After a failure it can be run again, and passes over what has been moved."""
    with ExitStack() as stack:
        source = stack.enter_context(visit(_settings(folder)))
        stack.enter_context(sole_service(folder))
        with source.view() as view:
            if get_meta(view.db, "simulated"):
                raise ConflictError(
                    "that is a demo's folder, and its residents would pass for real"
                )
            merging.check_finished(view.db)
            sites = merging.sites_in(view.db)
        by_partition = defaultdict(list)
        for site in sites:
            by_partition[names.partition_of(site, count)].append(site)
        for place, (partition, own) in enumerate(sorted(by_partition.items())):
            work = partial(_add_sites, source, own, place == 0)
            await borrowing.change_partition(bus, partition, work, None)
            say(f"Moved {', '.join(own)} to partition {partition}")
        left_out = await borrowing.change_accounts(bus, partial(_add_accounts, source, sites))
        for name in left_out:
            say(f"Left out {name}: its name or client id is taken, or its site has no data here")
        say("Moved the users, tokens and credentials")
        (folder / "closed.txt").write_text(_NOTE)


def _add_sites(source: Home, sites: list[str], is_first: bool, folder: Path) -> None:
    with source.view() as view, visit(_settings(folder)) as target, target.change() as change:
        done = f"moved:{sites[0]}"
        if get_meta(change.db, done) == _fingerprint(view):
            return
        if taken := set(sites).intersection(merging.sites_in(change.db)):
            raise ConflictError(
                f"the cluster has a site {min(taken)} already. Move a site in before its devices"
                " publish to the cluster"
            )
        for site in sites:
            if (theirs := str(view.zone(site))) != (ours := str(change.zone(site))):
                raise ConflictError(
                    f"site {site} is in {theirs}, but the workers' settings put it in {ours}"
                )
        merging.add_sites(view, change, sites, with_the_rest=is_first)
        set_meta(change.db, done, _fingerprint(view))
        for site in sites:
            audit.record(change.db, change.time, audit.command_line(), "site.move_in", site)


def _add_accounts(source: Home, sites: list[str], folder: Path) -> list[str]:
    with source.view() as view, visit(_settings(folder)) as target, target.change() as change:
        return merging.add_accounts(view.db, change.db, sites)


def _fingerprint(view: View) -> str:
    """It differs once the service has run in the folder again."""
    return f"{view.now.uptime} {view.db.execute('SELECT count(*) FROM subjects').fetchone()[0]}"


def _settings(folder: Path) -> Settings:
    return Settings(data=folder)
