"""Drives the service's own ingest and jobs on a real journal, on a simulated clock."""

import json
import os
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from benchmarks.load_tools import written_bytes
from benchmarks.warm_home import WarmHome, copy_residents, warm_home
from ingest.messages.delivery import Delivery
from sleepward.jobs.due_aggregation import DueAggregation
from sleepward.jobs.periodic import periodic_jobs
from sleepward.runtime.clock import Now
from sleepward.runtime.context import Context
from storage.journal import Journal, set_meta
from storage.tables.epoch_changes import empty_log
from tests.support.ingestion import Ingestion

_LOSSY_MODELS = 1000
INFLUX = "http://127.0.0.1:8086"  # points are made and queued, and nothing sends them


class Run:
    def __init__(self, stack: ExitStack, home: WarmHome, first_minute: int = 0) -> None:
        self.home, self.minute, self.uptime = home, first_minute, 0
        self.seconds = self.written = self.messages = 0
        context = Context(stack.enter_context(Journal(home.folder)), home.settings(influx=INFLUX))
        context.clock.now = lambda: Now(home.end + 60 * self.minute, self.uptime, self.uptime)
        self.ingestion = Ingestion(context)
        self.jobs = periodic_jobs(self.ingestion.processor, DueAggregation(may_use_worker=False))

    def send_backlog(self, minutes: range) -> None:
        for resident in range(self.home.residents):
            for first in minutes[::10_000]:
                times = [self.home.end + 60 * n for n in range(first, minutes.stop)[:10_000]]
                counts = [self.home.count(resident, at) for at in times]
                body = json.dumps({"start": times[0], "epoch_seconds": 60, "counts": counts})
                topic = self.home.message(resident, 0)[0]
                self.ingestion.deliver([Delivery(topic, body.encode(), 0)])
                self.ingestion.drain()

    def live(self, minutes: int, lost: float = 0) -> None:
        for _ in range(minutes):
            sent = self.home.messages(range(self.minute, self.minute + 1), lost)
            batch = [Delivery(*message, 0) for message in sent]
            self.minute, self.uptime = self.minute + 1, self.uptime + 60
            began, written = time.process_time(), written_bytes(os.getpid())
            self.ingestion.deliver(batch)
            for job in self.jobs:
                while job.run():
                    pass
            with self.ingestion.processor.context.write() as tx:
                tx.db.execute("DELETE FROM outbox")
            self.seconds += time.process_time() - began
            self.written += written_bytes(os.getpid()) - written
            self.messages += len(batch)

    def report(self, title: str, plain: "Run") -> None:
        cost = self.seconds / self.messages
        print(
            f"{title}: {cost * 1e6:.0f} µs, {cost * plain.messages / plain.seconds:.2f} times;"
            f" {self.written / self.messages / 1e3:.2f} KB written",
            flush=True,
        )


def lossy_home(
    data: Path, folder: Path, residents: int, end: int, hours: int, lost: float, **options
) -> WarmHome:
    """A warm home that has been losing messages for `hours`, so that old holes end as new open."""
    models, start = min(residents, _LOSSY_MODELS), end - 3600 * hours
    options["local_hour"] -= hours
    home = warm_home(data, folder, models, start, **options)
    with ExitStack() as stack:
        (run := Run(stack, home)).live(60 * hours, lost)
        processor = run.ingestion.processor
        processor.save_memory()
        with processor.context.write() as tx:
            empty_log(tx.db)
            for clock in ("uptime", "listening"):
                set_meta(tx.db, clock, run.uptime)
        copy_residents(processor.context.journal, models, residents, since=0)
        with processor.context.write() as tx:  # or the copies' holes would end in the same second
            tx.db.execute("UPDATE progress SET deadline = deadline + subject / ? % 60", (models,))
    return replace(home, residents=residents, end=end)
