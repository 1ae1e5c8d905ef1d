"""The whole cluster's health as one worker sees it, and the metrics of what that worker owns."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

from prometheus_client import ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import Nodes
from sleepward.cluster.nodes.membership import Membership
from sleepward.cluster.partition import Partition
from sleepward.jobs.liveness import is_target
from sleepward.runtime.status import Status

_SILENCE_SECONDS = 10
_WATCH_SECONDS = 0.25
_SETTINGS_DIFFER = "the workers' settings differ, so a site's scoring depends on its owner"


class ClusterHealth(Collector):
    def __init__(self, membership: Membership, partitions: list[Partition], status: Status) -> None:
        """`status` holds the worker's own problems."""
        self.membership, self._partitions, self.status = membership, partitions, status
        self._process = ProcessCollector(registry=None)
        self._silent_at: dict[int, float] = {}

    def note_answers(self, answered: Mapping[int, bool]) -> None:
        """A page must show a silent partition even before its owner's heartbeat has expired."""
        for partition, has_answered in answered.items():
            self._silent_at[partition] = float("-inf") if has_answered else time.monotonic()

    def of_sites(self, sites: Sequence[str] | None) -> dict[str, Any]:
        if not (self.membership.nodes.client.is_connected and self.membership.is_current):
            return {"status": "failing", "problems": {"broker": "no connection to the cluster"}}
        wanted = set(names.partitions_of(sites, self.membership.count))
        problems = _problems_of(self.membership, wanted)
        # A worker that is cut off no longer hears its own heartbeat.
        if own := self.status.problems.get("nodes"):
            problems.setdefault("nodes", own)
        since = time.monotonic() - _SILENCE_SECONDS
        if silent := sorted(n for n in wanted if self._silent_at.get(n, since) > since):
            problems.setdefault("partitions", f"no answer from {_listed(silent)}")
        status = "failing" if not self.membership.owned() else "degraded" if problems else "ok"
        return {"status": status, "problems": problems}

    def can_alert(self) -> bool:
        """Every partition runs and stores, and no notification target is failing."""
        health = self.of_sites(None)
        return health["status"] != "failing" and not any(
            part in ("partitions", "journal") or is_target(part) for part in health["problems"]
        )

    def collect(self) -> Iterator[Metric]:
        yield from self._process.collect()
        membership = self.membership
        for name, meaning, value in (
            ("workers", "Workers that this one hears", len(membership.workers())),
            ("partitions", "Partitions in the cluster", membership.count),
            ("partitions_unowned", "Partitions that no worker runs", len(membership.unowned())),
        ):
            yield GaugeMetricFamily(f"sleepward_cluster_{name}", meaning, value)
        families: dict[str, Metric] = {}
        for partition in self._partitions:
            status = partition.status
            for metric in status.registry.collect() if status else ():
                if metric.name.startswith("sleepward_"):
                    family = Metric(metric.name, metric.documentation, metric.type)
                    families.setdefault(metric.name, family).samples += [
                        sample._replace(labels=sample.labels | {"partition": f"{partition.number}"})
                        for sample in metric.samples
                    ]
        yield from families.values()


async def watch_nodes(membership: Membership, system: Nodes, status: Status) -> NoReturn:
    """`system` is the worker's second connection, on which it answers devices' logins."""
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        status.expire()
        status.report("nodes", membership.nodes.reachability.problem or system.reachability.problem)


def _problems_of(membership: Membership, partitions: set[int]) -> dict[str, str]:
    problems, workers = dict[str, str](), membership.workers()
    where: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for number, owned in sorted(membership.owned().items()):
        for part, text in owned.problems.items() if number in partitions else ():
            where[part][number] = text
    for part, texts in where.items():
        problems[part] = f"{next(iter(texts.values()))} ({_listed(list(texts))})"
    for name, heartbeat in workers.items():
        problems |= {part: f"{text} (worker {name})" for part, text in heartbeat.problems.items()}
    if len({heartbeat.settings for heartbeat in workers.values()}) > 1:
        problems["settings"] = _SETTINGS_DIFFER
    if unowned := sorted(partitions.intersection(membership.unowned())):
        problems["partitions"] = f"no worker runs {_listed(unowned)}; its messages wait"
    return problems


def _listed(partitions: list[int]) -> str:
    return f"partition {', '.join(map(str, partitions))}"
