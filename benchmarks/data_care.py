"""How long looking after data takes, and how long it keeps the journal from the service.

    python -m benchmarks.data_care [--subjects N] [--days N]

One simulated resident has `--days` of history, a tenth of a day of it late, among `--subjects`
others who each have a name, a device and no data. Times are this thread's CPU time, so waiting for
the disk, and the pauses left for the service, are not in them.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sleepward.demo.simulator import simulated_ward
from sleepward.maintenance import erase, retention
from sleepward.maintenance.archive import write_archive
from sleepward.maintenance.backup import back_up
from sleepward.maintenance.rescore import rescore
from sleepward.processing.processor import score_and_store
from sleepward.processing.subjects import subject_called
from sleepward.runtime.context import Context, WriteTransaction
from sleepward.settings import UTC_ZONE, Settings
from sleepward.sinks import influx_points
from storage.journal import Journal
from storage.tables.subjects import Subject
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import Epoch, unbroken_runs
from stream_scoring.offline.recording import Recording, score_recording


class TimedContext(Context):
    longest = 0.0

    @contextmanager
    def write(self) -> Iterator[WriteTransaction]:
        began = time.thread_time()
        with super().write() as tx:
            yield tx
        self.longest = max(self.longest, time.thread_time() - began)


def fill(context: Context, epochs: list[Epoch], others: int) -> Subject:
    late = epochs[1440:1584]
    on_time = epochs[:1440] + [Epoch(*epoch[:2], None) for epoch in late] + epochs[1584:]
    with context.write() as tx:
        ids = [(f"site{number // 100}", f"r{number}") for number in range(others)]
        db = tx.db
        db.executemany("INSERT INTO subjects (site, id, display_name) VALUES (?, ?2, ?2)", ids)
        db.executemany("INSERT INTO devices (site, id) VALUES (?, ?)", ids)
        db.execute("INSERT INTO assignments SELECT site, id, 0, key, 0 FROM subjects")
        subject = subject_called(tx, "site0", "simulated")
        for run in (*unbroken_runs(on_time, 10_080), late):
            score_and_store(tx, {subject: run})
    return subject


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--days", type=int, default=90)
    options, now = parser.parse_args(), int(time.time()) // 60 * 60
    epochs = simulated_ward(UTC_ZONE, now)[0].epochs(now - options.days * 86_400, now)
    began = time.thread_time()
    score_recording(Recording(epochs), Scoring())
    scoring = time.thread_time() - began
    print(f"Scoring {len(epochs):,} epochs as a file takes {scoring:.2f} s.\n")
    print("| Work | CPU | Against scoring the file | Longest transaction |\n|---|---|---|---|")

    with tempfile.TemporaryDirectory() as name, Journal(Path(name), create=True) as journal:
        folder = Path(name)
        settings = Settings(
            data=folder, settle_seconds=0, retention_days=max(14, options.days // 2)
        )
        context = TimedContext(journal, settings)
        subject = fill(context, epochs, options.subjects)

        @contextmanager
        def timed(what: str) -> Iterator[None]:
            context.longest, began = 0.0, time.thread_time()
            yield
            spent = time.thread_time() - began
            longest = f"{context.longest * 1000:.0f} ms" if context.longest else "only reads"
            print(f"| {what} | {spent:.2f} s | {spent / scoring:.1f} times | {longest} |")

        with timed("Rescore for late data"):
            rescore(context, subject)
        with timed("Rescore with another scorer"):
            rescore(context, subject, scorer="sadeh")
        with timed("Lines for InfluxDB"):
            for batch in influx_points.series_points(context, subject):
                "\n".join(batch)
        with timed("Archive"), context.read() as tx:
            write_archive(tx, subject, folder / "archive.zip")
        with timed("Backup"):
            size = back_up(folder, folder / "backup").stat().st_size
        with timed("Retention sweep that deletes half"):
            is_sweeping = True
            while is_sweeping:
                with context.write() as tx:
                    is_sweeping = retention.prune(tx)
        with timed("Erasure"):
            with context.write() as tx:
                plan = erase.begin(tx, subject)
            erase.finish(context, plan, settings, 60)
    print(f"\nThe backup has {size / 1e6:.0f} MB.")


if __name__ == "__main__":
    main()
