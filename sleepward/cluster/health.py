"""The whole cluster's health as one worker sees it, and the metrics of what that worker owns."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sleepward.cluster import names
from sleepward.cluster.bus import Bus
from sleepward.cluster.partition import Partition
from sleepward.cluster.roster import Roster
from sleepward.runtime.status import Status

_SILENCE_SHOWS_SECONDS = 10


class Health(Collector):
    def __init__(
        self, bus: Bus, roster: Roster, partitions: Sequence[Partition], status: Status
    ) -> None:
        """`status` holds the worker's own problems."""
        self._bus, self.roster, self._partitions, self.status = bus, roster, partitions, status
        self._process = ProcessCollector(registry=None)
        self._silent_at: dict[int, float] = {}

    def note_answers(self, answered: Mapping[int, bool]) -> None:
        """A page must hear of a silent partition before the roster has given up on its owner."""
        for partition, has_answered in answered.items():
            self._silent_at[partition] = float("-inf") if has_answered else time.monotonic()

    def of_sites(self, sites: Sequence[str] | None) -> dict[str, Any]:
        if not (self._bus.client.is_connected and self.roster.is_informed):
            return {"status": "failing", "problems": {"broker": "no connection to the cluster"}}
        count = self.roster.count
        wanted = set(
            range(count) if sites is None else (names.partition_of(s, count) for s in sites)
        )
        problems = problems_of(self.roster, wanted)
        since = time.monotonic() - _SILENCE_SHOWS_SECONDS
        if silent := sorted(n for n in wanted if self._silent_at.get(n, since) > since):
            problems.setdefault("partitions", f"no answer from {_say(silent)}")
        status = "failing" if not self.roster.owned() else "degraded" if problems else "ok"
        return {"status": status, "problems": problems}

    def collect(self) -> Iterator[Metric]:
        yield from self._process.collect()
        for name, meaning, value in (
            ("workers", "Workers that this one hears", len(self.roster.workers())),
            ("partitions", "Partitions in the cluster", self.roster.count),
            ("partitions_unowned", "Partitions that no worker runs", len(self.roster.unowned())),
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


def problems_of(roster: Roster, partitions: set[int]) -> dict[str, str]:
    problems, workers = dict[str, str](), roster.workers()
    where: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for number, owned in sorted(roster.owned().items()):
        for part, text in owned.problems.items() if number in partitions else ():
            where[part][number] = text
    for part, texts in where.items():
        problems[part] = f"{next(iter(texts.values()))} ({_say(list(texts))})"
    for name, beat in workers.items():
        problems |= {part: f"{text} (worker {name})" for part, text in beat.problems.items()}
    if len({beat.settings for beat in workers.values()}) > 1:
        problems["settings"] = (
            "the workers' settings differ, so a site's scoring depends on its owner"
        )
    if unowned := sorted(partitions.intersection(roster.unowned())):
        problems["partitions"] = f"no worker runs {_say(unowned)}; its messages wait"
    return problems


def _say(partitions: list[int]) -> str:
    return f"partition {', '.join(map(str, partitions))}"
