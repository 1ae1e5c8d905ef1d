"""How cost, memory and disk grow with the number of residents and the length of their history.

    python -m benchmarks.growth DATA

It drives the service's own ingest and jobs on a real journal, without a broker. Costs are
processor time. The homes that are compared take turns, so that they share the machine's noise.
"""

import argparse
import json
import subprocess
import time
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.load_tools import resident_bytes
from benchmarks.warm_home import DAY, WarmHome, warm_home
from ingest.messages.delivery import Delivery
from sleepward.jobs.due_aggregation import DueAggregation
from sleepward.jobs.periodic import in_transaction
from sleepward.jobs.write_behind import LogIndexing, trim_log
from sleepward.runtime.context import Context
from sleepward.runtime.tuning import tune_process
from storage.journal import Journal
from tests.support.ingestion import Ingestion
from tests.support.servers import SLEEPWARD, Influx, wait_for


def feed(ingestion: Ingestion, messages, batch: int) -> tuple[float, float]:
    """The seconds spent on the messages, and on the nights, rhythms and alerts."""
    deliveries, spent = [Delivery(*message, 0) for message in messages], [0.0, 0.0]
    for first in range(0, len(deliveries), batch):
        began = time.process_time()
        ingestion.deliver(deliveries[first : first + batch])
        stored, more = time.process_time(), True
        while more:
            with ingestion.processor.context.write() as tx:
                more = DueAggregation(may_use_worker=False)(tx)
        spent = [spent[0] + stored - began, spent[1] + time.process_time() - stored]
    return spent[0], spent[1]


def tidy_up(ingestion: Ingestion) -> None:
    """What the service's jobs do to the log, and its relay to the outbox."""
    for job in (LogIndexing(), trim_log):
        while in_transaction(ingestion.processor.context, job):
            pass
    with ingestion.processor.context.write() as tx:
        tx.db.execute("DELETE FROM outbox")


def compare(title: str, homes: list[WarmHome], messages: int, batch: int) -> None:
    with ExitStack() as stack:
        runs = []
        for warm in homes:
            context = Context(stack.enter_context(Journal(warm.folder)), warm.settings())
            ingestion = Ingestion(context)
            feed(ingestion, warm.messages(range(1)), 2000)  # brings everyone into memory
            runs.append((ingestion, warm.messages(range(1, 10**6)), [0.0, 0.0]))
        for _ in range(20):
            for ingestion, coming, spent in runs:
                for part, seconds in enumerate(
                    feed(ingestion, islice(coming, messages // 20), batch)
                ):
                    spent[part] += seconds * 1e6 / messages
    costs = [spent for *_, spent in runs]
    told = " against ".join(f"{sum(spent):.0f} ({spent[1]:.0f} in aggregation)" for spent in costs)
    print(f"{title}: {told} µs an epoch; ratio {sum(costs[1]) / sum(costs[0]):.2f}", flush=True)


def ninety_days(warm: WarmHome) -> None:
    """Two hours to a message, or it would take as many hours as it now takes minutes."""
    with Journal(warm.folder) as journal:
        ingestion, sizes = Ingestion(Context(journal, warm.settings())), {}
        with journal.write() as db:  # or its filling up, to 32 MB, would pass for growth
            db.execute("PRAGMA cache_size = -1000")
        for day in range(1, 91):
            for start in range(warm.end + (day - 1) * DAY, warm.end + day * DAY, 7200):
                batch = []
                for resident in range(warm.residents):
                    counts = [warm.count(resident, at) for at in range(start, start + 7200, 60)]
                    body = {"start": start, "epoch_seconds": 60, "counts": counts}
                    batch.append(
                        Delivery(warm.message(resident, 0)[0], json.dumps(body).encode(), 0)
                    )
                ingestion.deliver(batch)
                ingestion.drain()
                tidy_up(ingestion)
            if day in (30, 60, 90):
                with journal.read() as db:
                    stream, monitor = (
                        db.execute(f"SELECT max(length(checkpoint)) FROM {table}").fetchone()[0]
                        for table in ("streams", "monitors")
                    )
                    sizes[day] = db.execute(
                        "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
                    ).fetchone()[0]
                print(
                    f"day {day}: {resident_bytes() / 1e6:.1f} MB; largest stream {stream} B,"
                    f" monitor {monitor} B",
                    flush=True,
                )
    year = (sizes[90] - sizes[30]) / 60 * 365 / warm.residents
    print(f"journal: {year / 1e6:.1f} MB for each resident-year")


def influx_disk(warm: WarmHome, days: int) -> None:
    """Once InfluxDB has written its cache out, which it is told to do soon."""
    influx = Influx(warm.folder.parent / "influx")
    influx.env = {"INFLUXDB_DATA_CACHE_SNAPSHOT_WRITE_COLD_DURATION": "3s"}

    def size_of(pattern: str) -> int:
        return sum(path.stat().st_size for path in influx.folder.rglob(pattern))

    with influx:
        command = ["rebuild-influx", "--data", warm.folder, "--influx", influx.url]
        subprocess.run([*SLEEPWARD, *command], check=True, capture_output=True)
        wait_for(lambda: not size_of("*.wal"), "InfluxDB to write its cache out", seconds=300)
        year = size_of("*.tsm") / days * 365 / warm.residents
    print(f"InfluxDB: {year / 1e6:.1f} MB for each resident-year")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=("days", "influx", "residents", "history"))
    options = parser.parse_args()
    tune_process()
    end = (int(time.time()) // DAY - 92) * DAY
    with TemporaryDirectory() as scratch:

        def context(name: str, residents: int, **history) -> WarmHome:
            return warm_home(options.data, Path(scratch, name), residents, end, **history)

        if options.only in (None, "days"):
            ninety_days(context("days", 6))
        if options.only in (None, "influx"):
            influx_disk(context("influx-home", 6, days=28), 28)
        if options.only in (None, "residents"):
            homes = [
                context(f"n{size}", size, days=2, copied_hours=2.2) for size in (10_000, 100_000)
            ]
            compare("10,000 and 100,000 residents", homes, messages=60_000, batch=250)
        if options.only in (None, "history"):
            homes = [
                context(f"d{days}", 100, models=4, days=days, copied_hours=24 * days)
                for days in (9, 90)
            ]
            compare("9 and 90 days of history, over a whole day", homes, 144_000, batch=200)


if __name__ == "__main__":
    main()
