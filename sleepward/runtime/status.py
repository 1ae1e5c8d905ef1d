"""The service's health and metrics."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sleepward.runtime.histogram import BatchHistogram
from storage import outbox
from storage.journal import JOURNAL_ERRORS, Db, Journal, read_counters
from storage.tables.alerts import count_unresolved
from storage.tables.devices import count_silent
from storage.tables.progress import count_to_aggregate, count_to_warm_up
from storage.tables.queues import count_queued
from storage.tables.subjects import count_watched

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
    "outbox_dropped": "Outbox entries given up for want of room, or of a receiver",
}
GAUGES: dict[str, tuple[str, Callable[[Db], int]]] = {
    "subjects": ("Residents and devices being watched", count_watched),
    "devices_silent": ("Devices that have stopped reporting", count_silent),
    "alerts_unresolved": ("Alerts that are open, acknowledged or snoozed", count_unresolved),
    "messages_waiting": ("Messages stored, and queued to be scored", count_queued),
    "reviews_due": (
        "Subjects whose nights, rhythms or alerts are due to be made",
        count_to_aggregate,
    ),
    "warm_ups_due": ("Subjects whose finals wait for a new scorer to warm up", count_to_warm_up),
}
# Without these the service stores nothing. Any other problem only delays output.
_VITAL = ("broker", "probe", "journal")


def service_counts(db: Db) -> dict[str, int]:
    counts = dict.fromkeys(COUNTERS, 0) | read_counters(db)
    counts |= {name: measure(db) for name, (_, measure) in GAUGES.items()}
    return counts | {"outbox_entries": sum(outbox.backlog(db).values())}


class Status(Collector):
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.problems: dict[str, str | None] = {"broker": "starting", "journal": None}
        self._notes: dict[str, str | None] = {}
        self._expiry: dict[str, float] = {}
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.provisional_lag = BatchHistogram(
            "sleepward_provisional_lag_seconds",
            "From receiving a message to the commit of its provisional states",
            buckets=(0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30),
            registry=self.registry,
        )
        self.final_lag = BatchHistogram(
            "sleepward_final_lag_seconds",
            "From the end of an epoch to its final sleep state",
            buckets=(60, 180, 360, 900, 1800, 3720, 7320, 21_600, 28_800, 86_400),
            registry=self.registry,
        )
        self.disk_free_bytes = Gauge(
            "sleepward_disk_free_bytes", "Room left for the data folder", registry=self.registry
        )
        self.clock_jump_seconds = Gauge(
            "sleepward_clock_jump_seconds",
            "The sum of the wall clock's recent jumps; negative is back",
            registry=self.registry,
        )
        self.outbox_delay_seconds = Gauge(
            "sleepward_outbox_delay_seconds",
            "How long the oldest entry has waited, at least, since the service started",
            ["channel"],
            registry=self.registry,
        )

    def report(self, part: str, problem: str | None, *, for_seconds: float | None = None) -> None:
        """Note how a part is doing. A change is logged, so `problem` holds no name or secret."""
        if problem != self.problems.get(part):
            logger.log(
                logging.WARNING if problem else logging.INFO, "%s: %s", part, problem or "ok"
            )
        if for_seconds is not None:
            self._expiry[part] = time.monotonic() + for_seconds
        self.problems[part] = problem

    def note(self, part: str, text: str | None) -> None:
        """Say that a check cannot be made. That is no problem, so it raises no alarm."""
        if text and text != self._notes.get(part):
            logger.warning("%s: %s", part, text)
        self._notes[part] = text

    def take_worst_lags(self) -> dict[str, float]:
        """The longest of each since the last call."""
        lags = {"provisional": self.provisional_lag, "final": self.final_lag}
        worst = {f"{name}_lag_seconds": lag.take_largest() for name, lag in lags.items()}
        return {name: seconds for name, seconds in worst.items() if seconds is not None}

    def expire(self) -> None:
        """End the problems that were reported only `for_seconds`."""
        for part, end in dict(self._expiry).items():
            if time.monotonic() >= end:
                self.report(part, None)

    @property
    def is_ready(self) -> bool:
        return not any(self.problems.get(part) for part in _VITAL)

    def health(self) -> dict[str, object]:
        problems = {part: problem for part, problem in dict(self.problems).items() if problem}
        status = "failing" if not self.is_ready else "degraded" if problems else "ok"
        notes = {part: text for part, text in dict(self._notes).items() if text}
        return {"status": status, "problems": problems} | ({"notes": notes} if notes else {})

    def collect(self) -> Iterator[Metric]:
        working = GaugeMetricFamily("sleepward_part_ok", "1 while a part works", labels=["part"])
        for part, problem in dict(self.problems).items():
            working.add_metric([part], problem is None)
        yield working
        # A journal that cannot be read is when the other metrics are needed most.
        with contextlib.suppress(*JOURNAL_ERRORS):
            yield from self._from_journal()

    def _from_journal(self) -> list[Metric]:
        with self._journal.read() as db:
            counters, totals = read_counters(db), outbox.totals(db)
            metrics: list[Metric] = [
                GaugeMetricFamily(f"sleepward_{name}", meaning, measure(db))
                for name, (meaning, measure) in GAUGES.items()
            ]
        for name, meaning in COUNTERS.items():
            metrics.append(CounterMetricFamily(f"sleepward_{name}", meaning, counters.get(name, 0)))
        entries, size = (
            GaugeMetricFamily(f"sleepward_outbox_{unit}", "Waiting to go out", labels=["channel"])
            for unit in ("entries", "bytes")
        )
        for channel, total in totals.items():
            entries.add_metric([channel], total.entries)
            size.add_metric([channel], total.bytes)
        return [*metrics, entries, size]
