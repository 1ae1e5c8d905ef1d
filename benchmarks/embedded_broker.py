"""What logins and `mqtt_sync_always` cost on the embedded broker, each beside a run without.

python -m benchmarks.embedded_broker [--credentials N] [--connections N]
"""

import argparse
import asyncio
import os
import resource
import tempfile
import time
from pathlib import Path

from tests.support.brokers import Broker

MESSAGES = 3000
BODY = b'{"start":1772403300,"epoch_seconds":60,"counts":[12]}'


def field(text):
    return len(text).to_bytes(2) + text.encode()


def packet(kind, body):
    size = len(body)
    length = bytes([size] if size < 128 else [size % 128 + 128, size // 128])
    return bytes([kind]) + length + body


async def log_in(address, login):
    """By hand, since a client library would cost more than the broker."""
    reader, writer = await asyncio.open_connection(address.host, address.port)
    words = (login["identifier"], login["username"], login["password"])
    writer.write(packet(0x10, field("MQTT") + b"\x04\xc2\0\0" + b"".join(map(field, words))))
    if await reader.read(4) != b"\x20\x02\0\0":
        writer.close()
        raise ConnectionError
    return reader, writer


def used_by(pid):
    """Seconds of CPU, and bytes of memory."""
    stat = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks = int(stat[11]) + int(stat[12])
    return ticks / os.sysconf("SC_CLK_TCK"), int(stat[21]) * resource.getpagesize()


async def storm(broker, logins, label):
    retries = 0

    async def until_in(login):
        nonlocal retries
        while True:
            try:
                return await log_in(broker.address, login)
            except OSError:
                retries += 1
                await asyncio.sleep(1)

    async with broker:
        await broker.queued()
        (cpu, memory), own, began = used_by(broker.pid), time.process_time(), time.monotonic()
        connections = await asyncio.gather(*map(until_in, logins))
        seconds, own = time.monotonic() - began, time.process_time() - own
        cpu_after, memory_after = used_by(broker.pid)
        for _, writer in connections:
            writer.close()
    count = len(logins)
    print(
        f"{label}: {count / seconds:,.0f} logins/s, {retries} retries; each"
        f" {(cpu_after - cpu) / count * 1e3:.2f} ms of the broker's CPU,"
        f" {own / count * 1e3:.2f} ms of this process's (clients and auth callout),"
        f" {(memory_after - memory) / count / 1e3:.0f} KB in the broker"
    )


async def publishing(folder, always):
    async with Broker(folder, mqtt_sync_always=always) as broker:
        await broker.queued()
        anyone = {"identifier": "d", "username": "d", "password": "d"}
        reader, writer = await log_in(broker.address, anyone)
        began = time.monotonic()
        for number in range(1, MESSAGES + 1):
            writer.write(packet(0x32, field("sleepward/s/d/epochs") + number.to_bytes(2) + BODY))
        await reader.readexactly(4 * MESSAGES)
        rate = MESSAGES / (time.monotonic() - began)
        writer.close()
    print(f"mqtt_sync_always = {always}: {rate:,.0f} messages/s acknowledged")


async def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--credentials", type=int, default=100_000)
    parser.add_argument("--connections", type=int, default=10_000)
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    with tempfile.TemporaryDirectory() as folder:
        locked = Broker(Path(folder, "locked"))
        logins = locked.add_all("device", "s", map(str, range(options.credentials)))
        await storm(Broker(Path(folder, "open")), logins[: options.connections], "open")
        await storm(locked, logins[: options.connections], "with credentials")
        for always in (False, True):
            await publishing(Path(folder, f"sync-{always}"), always)


if __name__ == "__main__":
    asyncio.run(main())
