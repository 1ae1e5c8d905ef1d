"""The real service under a steady load, with InfluxDB: lag, backlog, memory and disk writes.

    python -m benchmarks.steady_load DATA [--residents 100000] [--minutes 10]
    python -m benchmarks.steady_load DATA --residents 1000 --rate 800 --local-hour 7 --days 3

With `--rate`, time passes faster for the residents, so that a run can cover midnight or a morning.
The lag runs from a message's planned moment of publishing until its commit can be read.
The yardstick shows how fast the machine is meanwhile: a shared one can vary by half.
"""

import argparse
import time
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import load_tools as tools
from benchmarks.warm_home import ids_of, warm_home
from tests.support.servers import Influx, brokers_of, children_of, wait_for

INFLUX_TUNING = {
    "INFLUXDB_DATA_CACHE_SNAPSHOT_MEMORY_SIZE": str(2**30),
    "INFLUXDB_DATA_CACHE_MAX_MEMORY_SIZE": str(2**32),
}


def run_load(home, service, rate: float, total: int) -> np.ndarray:
    """Each message's lag. They are committed in the order sent, so a count tells which are in."""
    wearables, messages = tools.Wearables(service.mqtt_port), home.messages(range(10**6))
    committed, done, minute = np.empty(total), 0, 1
    yardsticks = []
    with tools.journal_of(home) as db:
        before, began = tools.epochs_stored(db), time.monotonic()
        while done < total:
            assert service.process.poll() is None, service.log
            due = min(total, int((time.monotonic() - began) * rate))
            wearables.send(islice(messages, due - wearables.sent), in_flight=20_000)
            time.sleep(0.02)
            yardsticks.append(tools.yardstick())
            stored = tools.epochs_stored(db) - before
            committed[done:stored], done = time.monotonic() - began, stored
            if time.monotonic() - began >= 60 * minute:
                first = min(done - 1, int((minute - 1) * 60 * rate))
                lags = committed[first:done] - np.arange(first, done) / rate
                (outbox,) = db.execute("SELECT count(*) FROM outbox").fetchone()
                print(
                    f"minute {minute}: p99 {np.percentile(lags, 99):.2f} s, {due - done} behind,"
                    f" outbox {outbox}, reviews due {service.metric('reviews_due'):.0f},"
                    f" {tools.resident_bytes(service.process.pid) / 1e6:.0f} MB,"
                    f" yardstick {np.mean(yardsticks):.1f} µs",
                    flush=True,
                )
                minute, yardsticks = minute + 1, []
    wearables.close()
    return committed - np.arange(total) / rate


def summaries(home) -> np.ndarray:
    with tools.journal_of(home) as db:
        query = "SELECT (SELECT count(*) FROM nights), (SELECT count(*) FROM rhythms)"
        return np.array(db.execute(query).fetchone())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--residents", type=int, default=100_000)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--rate", type=float, help="messages/s; by default one a minute each")
    parser.add_argument("--local-hour", type=int, default=15)
    parser.add_argument("--days", type=int, help="of history each; by default its last 3 h")
    parser.add_argument("--broker", choices=tools.BROKERS, default="embedded")
    parser.add_argument(
        "--untuned-influx", action="store_true", help="see docs/operations/sizing.md"
    )
    options = parser.parse_args()
    rate = options.rate or options.residents / 60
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
        home = warm_home(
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
        written, began = tools.written_bytes(pid), time.monotonic()
        made = summaries(home)
        lags = run_load(home, service, rate, total)
        print("meanwhile it made {:,} nights and {:,} rhythms".format(*(summaries(home) - made)))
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
            print(f"{name}: {share:.0%} of a core, {tools.resident_bytes(each) / 1e6:.0f} MB")
        growth = (tools.resident_bytes(pid) - idle) / options.residents
        print(f"memory: {idle / 1e6:.0f} MB at its start, and {growth / 1e3:.1f} KB a resident")
        print(f"disk writes: {(tools.written_bytes(pid) - written) / total / 1e3:.1f} KB a message")
        print(f"health: {service.http.get('/healthz').json()}")

        def points(site: str) -> int:
            query = f"SELECT count(state) FROM provisional WHERE site = '{site}'"
            return sum(row["count"] for row in influx.query(query))

        # One site stands for all, since counting everything takes InfluxDB minutes.
        last = ids_of(home.order()[(total - 1) % options.residents])[0]
        sent = sum(f"/{last}/" in topic for topic, _ in islice(home.messages(range(10**6)), total))
        wait_for(lambda: time.sleep(1) or points(last) == sent, "the points", seconds=120)
        print(f"InfluxDB holds all {sent:,} provisional states of the site that sent last")


if __name__ == "__main__":
    main()
