"""Draining a backlog, beside a bare aiomqtt consumer that only parses JSON; and restarting.

    python -m benchmarks.drain DATA [--residents 10000] [--hours 72] [--broker embedded]

Each round queues the same messages for both while they are away, and then lets each drain them.
The service's time runs from its being subscribed to its last commit.
"""

import argparse
import asyncio
import json
import signal
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import aiomqtt

from benchmarks import load_tools as tools
from benchmarks.warm_home import warm_home


async def bare_rate(port: int, messages: int) -> float:
    client = aiomqtt.Client("127.0.0.1", port, identifier="bare", clean_session=False, timeout=60)
    async with client:
        began, left = time.monotonic(), messages
        if not messages:
            await client.subscribe("sleepward/+/+/epochs", qos=1)
        while left:
            json.loads((await anext(client.messages)).payload)
            left -= 1
        seconds = time.monotonic() - began
        await asyncio.sleep(1)  # for its last acknowledgements to leave
    return messages / seconds


def drain_rate(service, db, messages: int, stored: int) -> float:
    printed = len(service.log)
    service.start(wait=False)
    while "Sleepward is at" not in service.log[printed:]:
        assert service.process.poll() is None, service.log
        time.sleep(0.02)
    began = time.monotonic()
    while tools.epochs_stored(db) < stored + messages:
        assert service.process.poll() is None, service.log
        time.sleep(0.05)
    return messages / (time.monotonic() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--residents", type=int, default=10_000)
    parser.add_argument("--minutes", type=int, default=10, help="of backlog in each round")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--broker", choices=tools.BROKERS, action="append")
    parser.add_argument("--hours", type=float, default=72, help="since each resident began")
    options = parser.parse_args()
    brokers, messages = options.broker or tools.BROKERS, options.residents * options.minutes
    minutes = iter(range(0, 10**6, options.minutes))
    end = int(time.time()) // 60 * 60 - 60 * options.minutes * options.rounds * len(brokers)
    with TemporaryDirectory() as scratch:
        home = warm_home(
            options.data, Path(scratch, "data"), options.residents, end, days=options.hours / 24
        )
        for kind in brokers:
            with (
                tools.lone_broker(kind, Path(scratch, kind)) as broker,
                tools.journal_of(home) as db,
            ):
                asyncio.run(bare_rate(broker.port, 0))
                service = tools.service_of(home, broker=broker)
                with service:
                    for _, first in zip(range(options.rounds), minutes, strict=False):
                        service.stop()
                        wearables = tools.Wearables(broker.port)
                        wearables.send(home.messages(range(first, first + options.minutes)))
                        wearables.close()
                        bare = asyncio.run(bare_rate(broker.port, messages))
                        ours = drain_rate(service, db, messages, tools.epochs_stored(db))
                        rates = f"{ours:,.0f} messages/s; bare {bare:,.0f}"
                        print(f"{kind}: {rates}; ratio {ours / bare:.2f}", flush=True)
                    service.stop(signal.SIGKILL)
        service, began = tools.service_of(home), time.monotonic()
        with service:
            print(f"healthy {time.monotonic() - began:.1f} s after a start that follows kill -9")


if __name__ == "__main__":
    main()
