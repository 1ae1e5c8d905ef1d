"""What a message costs behind a hole, and what a day of lost messages costs in all.

    python -m benchmarks.holes DATA

It drives the service's own ingest and jobs on a real journal, without a broker and on a simulated
clock. Costs are processor time. The homes take turns, so that they share the machine's noise.
"""

import argparse
import json
import os
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.load_tools import written_bytes
from benchmarks.warm_home import DAY, WarmHome, warm_home
from ingest.messages.delivery import Delivery
from sleepward.jobs.periodic import periodic_jobs
from sleepward.runtime.clock import Now
from sleepward.runtime.context import Context
from sleepward.runtime.tuning import tune_process
from storage.journal import Journal
from tests.support.ingestion import Ingestion

INFLUX = "http://127.0.0.1:8086"  # points are made and queued, and nothing sends them


class Run:
    def __init__(self, stack: ExitStack, home: WarmHome, first_minute: int = 0) -> None:
        self.home, self.minute, self.uptime = home, first_minute, 0
        self.seconds = self.written = self.messages = 0
        context = Context(stack.enter_context(Journal(home.folder)), home.settings(influx=INFLUX))
        context.clock.now = lambda: Now(home.end + 60 * self.minute, self.uptime, self.uptime)
        self.ingestion = Ingestion(context)
        self.jobs = periodic_jobs(self.ingestion.processor)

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


def behind_a_hole(stack: ExitStack, new_home) -> None:
    runs = {}
    for waiting in (0, 300, 40_000):
        runs[waiting] = run = Run(stack, new_home(f"behind{waiting}", 20), waiting and waiting + 1)
        run.send_backlog(range(1, waiting + 1))
    for _ in range(18):  # a whole period of folding, inside the grace
        for run in runs.values():
            run.live(10)
    for waiting, run in runs.items():
        run.report(f"a message behind {waiting:,} epochs", runs[0])


def a_day(stack: ExitStack, new_home, residents: int) -> None:
    runs = {lost: Run(stack, new_home(f"lost{lost}", residents)) for lost in (0, 0.01)}
    for hour in range(30):
        for lost, run in runs.items():
            if hour == 6:  # from here on, holes end as fast as they open
                run.seconds = run.written = run.messages = 0
            run.live(60, lost)
    for lost, run in runs.items():
        run.report(f"a whole day with {lost:.0%} lost, for each message", runs[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--residents", type=int, default=200, help="for the whole day")
    options, end = parser.parse_args(), (int(time.time()) // DAY - 40) * DAY
    tune_process()
    with TemporaryDirectory() as scratch, ExitStack() as stack:

        def new_home(name: str, residents: int) -> WarmHome:
            history = {"days": 8, "copied_hours": 8 * 24, "influx": INFLUX}
            return warm_home(options.data, Path(scratch, name), residents, end, **history)

        behind_a_hole(stack, new_home)
        a_day(stack, new_home, options.residents)


if __name__ == "__main__":
    main()
