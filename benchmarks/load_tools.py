"""What the load benchmarks share: a cheap publisher, brokers, and readings of a process."""

import asyncio
import json
import os
import socket
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

from benchmarks.warm_home import WarmHome
from ingest.broker.embedded import EmbeddedBroker
from ingest.mqtt.address import BrokerAddress
from storage.journal import FILE_NAME, read_counters
from tests.support.servers import Mosquitto, Service, free_port

BROKERS = ("embedded", "mosquitto")
# As in deploy/mosquitto/mosquitto.conf.
_MOSQUITTO = "allow_anonymous true\nmax_queued_messages 1000000\nmax_inflight_messages 2000"


class Wearables:
    """Publishes at QoS 1 on a bare socket, since a client library would take a third of a core."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(b"\x10\x11\0\4MQTT\4\2\0\0\0\5bench")
        assert self._socket.recv(4) == b"\x20\2\0\0"
        self.sent = self._answered_bytes = 0

    def send(self, messages: Iterable[tuple[str, bytes]], in_flight: int = 2000) -> None:
        packets = []
        for topic, payload in messages:
            packets.append(_publish_packet(topic, payload, self.sent % 65_535 + 1))
            self.sent += 1
            if len(packets) == 500:
                self._flush(packets, in_flight)
        self._flush(packets, in_flight)

    def close(self) -> None:
        self._flush([], 0)
        self._socket.close()

    def _flush(self, packets: list[bytes], in_flight: int) -> None:
        self._socket.sendall(b"".join(packets))
        packets.clear()
        while self.sent - self._answered_bytes // 4 > in_flight:
            answer = self._socket.recv(2**16)
            assert answer, "the broker closed the connection"
            self._answered_bytes += len(answer)


def _publish_packet(topic: str, payload: bytes, number: int) -> bytes:
    body = len(topic).to_bytes(2) + topic.encode() + number.to_bytes(2) + payload
    head, length = [0x32], len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes((*head, length)) + body


@contextmanager
def lone_broker(kind: str, folder: Path) -> Iterator[SimpleNamespace | Mosquitto]:
    """A broker that outlives the service."""
    if kind == "mosquitto":
        with Mosquitto(folder, _MOSQUITTO) as server:
            yield server
        return
    port, ready, stop = free_port(), threading.Event(), threading.Event()

    async def run() -> None:
        async with EmbeddedBroker(folder, BrokerAddress("127.0.0.1", port)) as broker:
            supervising = asyncio.create_task(broker.supervise())
            ready.set()
            await asyncio.to_thread(stop.wait)
            supervising.cancel()

    thread = threading.Thread(target=asyncio.run, args=(run(),))
    thread.start()
    try:
        assert ready.wait(60)
        yield SimpleNamespace(port=port, url=f"mqtt://127.0.0.1:{port}")
    finally:
        stop.set()
        thread.join()


def service_of(home: WarmHome, *flags: str, broker: object = None) -> Service:
    """With default settings. The home's folder must be called `data`."""
    config = f'timezone = "{home.zone}"'
    return Service(home.folder.parent, *flags, broker=broker, config=config, env={})


@contextmanager
def journal_of(home: WarmHome) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(home.folder / FILE_NAME, timeout=60)) as db:
        yield db


def epochs_stored(db: sqlite3.Connection) -> int:
    return read_counters(db).get("epochs_stored", 0)


def stolen_seconds() -> float:
    """The processor time that a virtual machine's host has given to others."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def yardstick() -> float:
    """The processor's microseconds for parsing one message with `json.loads`."""
    began = time.thread_time()
    for _ in range(20):
        json.loads(b'{"start": 1772403300, "epoch_seconds": 60, "counts": [12.0]}')
    return (time.thread_time() - began) / 20 * 1e6


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_bytes(pid: int | str = "self") -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def written_bytes(pid: int) -> int:
    with suppress(OSError):
        return int(Path(f"/proc/{pid}/io").read_text().split("write_bytes:")[1].split()[0])
    return 0
