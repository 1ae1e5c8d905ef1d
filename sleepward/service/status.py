"""The service's health and metrics."""

import logging
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from storage import outbox
from storage.alerts import count_unresolved
from storage.devices import count_silent
from storage.journal import Db, Journal, read_counters
from storage.subjects import count_watched

logger = logging.getLogger(__name__)

# They are kept in the journal, so they carry on after a restart.
COUNTERS = {
    "messages_accepted": "Messages that passed every check",
    "messages_rejected": "Messages set aside as dead letters",
    "epochs_stored": "Epochs received and committed, without repeats",
    "epochs_final": "Epochs that got their final sleep state",
    "epochs_duplicate": "Epochs received again with the same count",
    "epochs_clashing": "Epochs received again with another count; the first stands",
    "epochs_late": "Epochs stored after their place was scored as missing",
    "alerts_opened": "Alerts opened",
    "deliveries_refused": "Points and notifications that their receiver will never take",
}
GAUGES: dict[str, tuple[str, Callable[[Db], int]]] = {
    "subjects": ("Residents and devices being watched", count_watched),
    "devices_silent": ("Devices that have stopped reporting", count_silent),
    "alerts_unresolved": ("Alerts that are open, acknowledged or snoozed", count_unresolved),
}
# Without these the service takes in nothing. Anything else only delays what goes out.
_VITAL = ("broker", "journal")


class Status(Collector):
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.problems: dict[str, str | None] = {"broker": "starting", "journal": None}
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.provisional_lag = Histogram(
            "sleepward_provisional_lag_seconds",
            "From receiving a message to the commit of its provisional states",
            buckets=(0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30),
            registry=self.registry,
        )
        self.final_lag = Histogram(
            "sleepward_final_lag_seconds",
            "From the end of an epoch to its final sleep state",
            buckets=(60, 180, 360, 900, 1800, 3720, 7320, 21_600, 28_800, 86_400),
            registry=self.registry,
        )

    def report(self, part: str, problem: str | None) -> None:
        """Note how a part is doing. A change is logged, so `problem` holds no name or secret."""
        if problem != self.problems.get(part):
            logger.log(
                logging.WARNING if problem else logging.INFO, "%s: %s", part, problem or "ok"
            )
        self.problems[part] = problem

    @property
    def is_ready(self) -> bool:
        return not any(self.problems[part] for part in _VITAL)

    def health(self) -> dict[str, object]:
        problems = {part: problem for part, problem in dict(self.problems).items() if problem}
        status = "failing" if not self.is_ready else "degraded" if problems else "ok"
        return {"status": status, "problems": problems}

    def collect(self) -> Iterator[Metric]:
        with self._journal.read() as db:
            counters, backlog = read_counters(db), outbox.backlog(db)
            for name, (meaning, measure) in GAUGES.items():
                yield GaugeMetricFamily(f"sleepward_{name}", meaning, measure(db))
        for name, meaning in COUNTERS.items():
            yield CounterMetricFamily(f"sleepward_{name}", meaning, counters.get(name, 0))
        waiting = GaugeMetricFamily(
            "sleepward_outbox_entries", "Waiting to go out", labels=["channel"]
        )
        working = GaugeMetricFamily("sleepward_part_ok", "1 while a part works", labels=["part"])
        for channel, count in backlog.items():
            waiting.add_metric([channel], count)
        for part, problem in dict(self.problems).items():
            working.add_metric([part], problem is None)
        yield from (waiting, working)
