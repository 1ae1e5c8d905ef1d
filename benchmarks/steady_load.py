"""The real service under a steady load, with InfluxDB: lag, backlog, memory and disk writes.

    python -m benchmarks.steady_load DATA [--residents 100000] [--minutes 10] [--lost 0.01]

It begins five minutes before local midnight. Everyone's rhythms fall due after `--local-hour 0.95`,
and need `--days 8`. Holes end only after `--lossy-hours 7`, which is longer than their grace.
With `--rate`, time passes faster for the residents.
The lag runs from a message's planned moment of publishing until its commit can be read.
The yardstick shows how fast the machine is meanwhile: a shared one can vary by half.
"""

import argparse
import time
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import load_tools as tools
from benchmarks.simulated_run import lossy_home
from benchmarks.warm_home import warm_home
from storage.journal import read_counters
from tests.support.servers import Influx, brokers_of, children_of, wait_for

INFLUX_TUNING = {
    "INFLUXDB_DATA_CACHE_SNAPSHOT_MEMORY_SIZE": str(2**30),
    "INFLUXDB_DATA_CACHE_MAX_MEMORY_SIZE": str(2**32),
}


class AggregationWaits:
    """How long nights, rhythms and alerts have waited once due, for a sample of the residents."""

    def __init__(self) -> None:
        self.longest, self._since = 0.0, {}

    def look(self, db) -> None:
        now = time.monotonic()
        due = db.execute(
            "SELECT subject, review_final_through, review_newest FROM progress"
            " WHERE subject % 37 = 0 AND (final_through >= review_final_through"
            " OR newest >= review_newest)"
        )
        self._since = {row: self._since.get(row, now) for row in due}
        self.longest = max(self.longest, now - min(self._since.values(), default=now))


def run_load(home, service, messages, rate: float, total: int) -> np.ndarray:
    """Each message's lag. They are committed in the order sent, so a count tells which are in."""
    wearables, waits, looked = tools.Wearables(service.mqtt_port), AggregationWaits(), 0.0
    committed, done, minute = np.empty(total), 0, 1
    yardsticks, stolen = [], tools.stolen_seconds()
    with tools.journal_of(home) as db:
        before, began = tools.epochs_stored(db), time.monotonic()
        while done < total:
            assert service.process.poll() is None, service.log
            due = min(total, int((time.monotonic() - began) * rate))
            wearables.send(islice(messages, due - wearables.sent), in_flight=20_000)
            time.sleep(0.02)
            yardsticks.append(tools.yardstick())
            stored = tools.epochs_stored(db) - before
            if time.monotonic() > looked + 5:
                looked = waits.look(db) or time.monotonic()
            committed[done:stored], done = time.monotonic() - began, stored
            if time.monotonic() - began >= 60 * minute:
                first = min(done - 1, int((minute - 1) * 60 * rate))
                lags = committed[first:done] - np.arange(first, done) / rate
                (outbox,) = db.execute("SELECT count(*) FROM outbox").fetchone()
                print(
                    f"minute {minute}: p99 {np.percentile(lags, 99):.2f} s, {due - done} behind,"
                    f" outbox {outbox}, reviews due {service.metric('reviews_due'):.0f}"
                    f" (for up to {waits.longest:.0f} s),"
                    f" {tools.resident_bytes(service.process.pid) / 1e6:.0f} MB,"
                    f" yardstick {np.mean(yardsticks):.1f} µs,"
                    f" {tools.stolen_seconds() - stolen:.0f} s stolen",
                    flush=True,
                )
                minute, yardsticks, stolen = minute + 1, [], tools.stolen_seconds()
    wearables.close()
    print(f"the longest wait for nights, rhythms and alerts: {waits.longest:.0f} s")
    return committed - np.arange(total) / rate


def summaries(home) -> np.ndarray:
    with tools.journal_of(home) as db:
        query = "SELECT (SELECT count(*) FROM nights), (SELECT count(*) FROM rhythms)"
        return np.array([read_counters(db)["epochs_final"], *db.execute(query).fetchone()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--residents", type=int, default=100_000)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--rate", type=float, help="messages/s; by default one a minute each")
    parser.add_argument("--local-hour", type=float, default=23.92)
    parser.add_argument("--lost", type=float, default=0.01, help="the share of the messages")
    parser.add_argument("--lossy-hours", type=int, help="for which some were lost beforehand")
    parser.add_argument("--days", type=int, help="of history each; by default its last day")
    parser.add_argument("--broker", choices=tools.BROKERS, default="embedded")
    parser.add_argument(
        "--untuned-influx", action="store_true", help="see docs/operations/sizing.md"
    )
    options = parser.parse_args()
    rate = options.rate or options.residents * (1 - options.lost) / 60
    total = round(rate * options.minutes * 60)
    end = int(time.time()) // 60 * 60 - (
        60 * total // options.residents // 60 * 60 if options.rate else 0
    )
    history = {"days": options.days, "copied_hours": 24 * options.days} if options.days else {}
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory()))
        influx, broker = Influx(scratch / "influx"), None
        if not options.untuned_influx:
            influx.command = ["nice", "-n", "15", *influx.command]
            influx.env = INFLUX_TUNING
        stack.enter_context(influx)
        make_home = warm_home
        if options.lossy_hours:
            make_home = partial(lossy_home, hours=options.lossy_hours, lost=options.lost)
        home = make_home(
            options.data,
            scratch / "data",
            options.residents,
            end,
            local_hour=options.local_hour,
            influx=influx.url,
            **history,
        )
        if options.broker == "mosquitto":
            broker = stack.enter_context(tools.lone_broker("mosquitto", scratch / "broker"))
        service = stack.enter_context(tools.service_of(home, "--influx", influx.url, broker=broker))
        pid = service.process.pid
        idle = tools.resident_bytes(pid)
        wait_for(lambda: service.is_idle() and influx.query("SELECT * FROM service"), seconds=900)
        pids = {"service": pid, "InfluxDB": influx.process.pid}
        pids["broker"] = broker.process.pid if broker else brokers_of(service)[0]
        (pids["receiver"],) = set(children_of(service)) - {pids["broker"]}
        cpu = {name: tools.cpu_seconds(each) for name, each in pids.items()}
        written = {name: tools.written_bytes(each) for name, each in pids.items()}
        began = time.monotonic()
        made = summaries(home)
        lags = run_load(home, service, home.messages(range(10**6), options.lost), rate, total)
        print("it made {:,} finals, {:,} nights and {:,} rhythms".format(*(summaries(home) - made)))
        seconds = time.monotonic() - began
        print(
            "lag: median {:.2f} s, p99 {:.2f} s, most {:.2f} s".format(
                *np.percentile(lags, [50, 99, 100])
            )
        )
        late = np.percentile(lags[round(60 * rate) :], 99)
        print(f"p99 without the first minute, in which streams are read into memory: {late:.2f} s")
        for name, each in pids.items():
            share = (tools.cpu_seconds(each) - cpu[name]) / seconds
            each_message = (tools.written_bytes(each) - written[name]) / total
            print(
                f"{name}: {share:.0%} of a core, {tools.resident_bytes(each) / 1e6:.0f} MB,"
                f" {each_message / 1e3:.2f} KB written for each message"
            )
        growth = (tools.resident_bytes(pid) - idle) / options.residents
        print(f"memory: {idle / 1e6:.0f} MB at its start, and {growth / 1e3:.1f} KB a resident")
        print(f"health: {service.http.get('/healthz').json()}")

        def points(site: str) -> int:
            query = f"SELECT count(state) FROM provisional WHERE site = '{site}'"
            return sum(row["count"] for row in influx.query(query))

        # One site stands for all, since counting everything takes InfluxDB minutes.
        all_sent = islice(home.messages(range(10**6), options.lost), total)
        sites = [topic.split("/")[1] for topic, _ in all_sent]
        last, sent = sites[-1], sites.count(sites[-1])
        wait_for(lambda: time.sleep(1) or points(last) == sent, "the points", seconds=120)
        print(f"InfluxDB holds all {sent:,} provisional states of the site that sent last")


if __name__ == "__main__":
    main()
