"""What nights, rhythms and alerts cost for each resident and day.

    python -m benchmarks.aggregation_cost DATA [--residents N] [--days N] [--live-alerts]

Real recordings are scored into a journal. Their monitors then start afresh, and are run whenever
they fall due, as if the epochs came by the minute. For time, the runs share a transaction, as in a
large service. For bytes, each has its own, which is the worst case. The first days, in which a
baseline fills, are not counted.
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.warm_home import DAY, warm_home
from sleepward.processing.aggregation import aggregate
from sleepward.runtime.context import Context
from storage.journal import Db, Journal
from storage.tables import past_monitors, summaries
from storage.tables.progress import Progress, forget, get_progress
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.adaptive.features import LOOKAHEAD
from stream_scoring.daily.rules.baseline import KEPT_DAYS

KINDS = ("rhythm", "final night", "provisional night", "check")
_GROWING_TABLES = ("nights", "rhythms", "alerts")


def due_moments(progress: Progress) -> Iterator[bool]:
    """Take `progress` through its minutes again. Whenever it is due, say whether that counts."""
    for newest in range(progress.first + (LOOKAHEAD + 1) * 60, progress.newest + 1, 60):
        progress.newest, progress.watermark = newest, newest - LOOKAHEAD * 60
        if progress.is_aggregation_due:
            yield newest > progress.first + KEPT_DAYS * DAY


def made_so_far(db: Db) -> tuple[int, ...]:
    """How many records there are of the first three `KINDS`."""
    return db.execute(
        "SELECT (SELECT count(*) FROM rhythms), total(final), total(NOT final) FROM nights"
    ).fetchone()


def bytes_written() -> int:
    """By this process, to any file."""
    counters = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counters["wchar"])


def start_afresh(service: Context, key: int) -> tuple[Subject, Progress]:
    with service.write() as tx:
        subject, stored = subject_by_key(tx.db, key), get_progress(tx.db, key)
        forget(tx.db, key, "monitors")
        summaries.delete_summaries(tx.db, key, "")
        past_monitors.forget_after(tx.db, key, 0)
        tx.db.execute("DELETE FROM alerts WHERE subject = ?", (subject.id,))
    return subject, replace(stored, aggregation_watermark=0, aggregation_newest=0)


def add_times(service: Context, key: int, totals: Counter[str]) -> None:
    subject, progress = start_afresh(service, key)
    with service.write() as tx:
        for is_counted in due_moments(progress):
            before, began = made_so_far(tx.db), time.process_time()
            aggregate(tx, subject, progress)
            seconds, after = time.process_time() - began, made_so_far(tx.db)
            made = [kind for kind, old, new in zip(KINDS, before, after, strict=False) if new > old]
            kind = made[0] if made else "check"
            if is_counted:
                totals.update({kind: 1, f"{kind} seconds": seconds})


def add_bytes(service: Context, key: int, totals: Counter[str]) -> None:
    subject, progress = start_afresh(service, key)
    for is_counted in due_moments(progress):
        before = bytes_written()
        with service.write() as tx:
            aggregate(tx, subject, progress)
        if is_counted:
            totals["bytes"] += bytes_written() - before


def bytes_of(db: Db, *tables: str) -> int:
    """Their pages, with those of their indexes."""
    return db.execute(
        "SELECT total(pgsize) FROM dbstat JOIN sqlite_schema USING (name)"
        f" WHERE tbl_name IN ({', '.join('?' * len(tables))})",
        tables,
    ).fetchone()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    parser.add_argument("--residents", type=int, default=4, choices=range(1, 21), metavar="1..20")
    parser.add_argument("--days", type=int, default=28, help="How many are counted")
    parser.add_argument("--live-alerts", action="store_true", help="Switch the optional ones on")
    arguments = parser.parse_args()
    residents, days, totals = arguments.residents, KEPT_DAYS + arguments.days, Counter()
    alerts = {"active_at_night": arguments.live_alerts, "not_up": arguments.live_alerts}
    with tempfile.TemporaryDirectory() as folder:
        end = int(time.time()) // DAY * DAY
        home = warm_home(arguments.data, Path(folder), residents, end, days=days, alerts=alerts)
        with Journal(home.folder) as journal:
            service = Context(journal, home.settings(alerts=alerts, mqtt_publish=False))
            for key in range(1, residents + 1):
                add_times(service, key, totals)
                add_bytes(service, key, totals)
            with service.read() as tx:
                yearly = bytes_of(tx.db, *_GROWING_TABLES) * 365 / days
                yearly += bytes_of(tx.db, "monitors", "past_monitors")
    counted = residents * arguments.days
    print(
        "| Aggregation | For each resident-day | CPU ms each | CPU ms in all |\n|---|---|---|---|"
    )
    for kinds in (*([kind] for kind in KINDS), KINDS):
        runs = sum(totals[kind] for kind in kinds)
        ms = 1000 * sum(totals[f"{kind} seconds"] for kind in kinds)
        name = kinds[0] if len(kinds) == 1 else "all"
        print(f"| {name} | {runs / counted:.1f} | {ms / max(runs, 1):.2f} | {ms / counted:.1f} |")
    each_day = 2 * totals["bytes"] / counted  # in a large home, each page goes on to the main file
    print(
        f"\nWritten: {each_day / 1000:.0f} KB a resident-day, {each_day / 1440:.0f} bytes an epoch"
    )
    print(f"Kept: {yearly / residents / 1e6:.2f} MB a resident-year")


if __name__ == "__main__":
    main()
