"""Which workers are alive, by their heartbeats, and so where each partition should run.

This is advice only. Pins decide who owns a partition and the log who may write to it, so a wrong
or stale view can delay a partition, but never give it two writers.
"""

import asyncio
import contextlib
import hashlib
import time
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, NoReturn

from nats.aio.msg import Msg
from pydantic import BaseModel, ValidationError

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import Nodes

_HEARTBEAT_SECONDS = 1.0
LISTEN_SECONDS = 1.5 * _HEARTBEAT_SECONDS


class PartitionReport(BaseModel):
    problems: dict[str, str] = {}
    counts: dict[str, int] = {}  # for InfluxDB's service point, as are the lags
    lags: dict[str, float] = {}


class Heartbeat(BaseModel):
    name: str
    settings: str = ""  # a digest of those that must be the same on every worker
    owned: dict[int, PartitionReport] = {}
    copies: list[int] = []  # that are up to date
    applied: dict[int, int] = {}  # for every copy on its disk, a log sequence that it has reached
    problems: dict[str, str] = {}


class Placement(NamedTuple):
    owner: str
    standby: str  # the owner again, if there is no other worker


class Membership:
    def __init__(self, nodes: Nodes, count: int, expiry_seconds: float) -> None:
        self.nodes, self.count, self._expiry_seconds = nodes, count, expiry_seconds
        self._latest: dict[str, tuple[float, Heartbeat]] = {}
        self._last_received = self._receiving_since = float("-inf")
        self._has_changed = asyncio.Event()

    async def listen(self) -> None:
        await self.nodes.client.subscribe(names.HEARTBEATS, cb=self._receive)

    async def announce(self, heartbeat: Callable[[], Heartbeat]) -> NoReturn:
        try:
            while True:
                self._has_changed.clear()
                await self._send(heartbeat())
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_SECONDS):
                        await self._has_changed.wait()
        finally:
            await self._send(Heartbeat(name=heartbeat().name))  # no settings means that it leaves

    def announce_now(self) -> None:
        self._has_changed.set()

    @property
    def is_current(self) -> bool:
        """False just after a start, a pause or a lost connection, until heartbeats have come."""
        now = time.monotonic()
        is_receiving = now - self._last_received < self._expiry_seconds
        return is_receiving and now - self._receiving_since > LISTEN_SECONDS

    def workers(self) -> dict[str, Heartbeat]:
        since = time.monotonic() - self._expiry_seconds
        return {name: it for name, (at, it) in sorted(self._latest.copy().items()) if at > since}

    def owned(self) -> dict[int, PartitionReport]:
        return {n: report for each in self.workers().values() for n, report in each.owned.items()}

    def unowned(self) -> list[int]:
        return sorted(set(range(self.count)) - self.owned().keys())

    def placement(self, partition: int) -> Placement:
        return plan(tuple(self.workers()) or ("",), self.count)[partition]

    def has_copy(self, worker: str, partition: int) -> bool:
        heartbeat = self.workers().get(worker)
        return heartbeat is not None and partition in (*heartbeat.copies, *heartbeat.owned)

    def belongs_elsewhere(self, worker: str, partition: int) -> bool:
        """Whether another should own it, and is ready to."""
        owner = self.placement(partition).owner
        return owner != worker and self.is_current and self.has_copy(owner, partition)

    async def _send(self, heartbeat: Heartbeat) -> None:
        await self.nodes.try_publish(names.HEARTBEATS, heartbeat.model_dump_json().encode())

    async def _receive(self, message: Msg) -> None:
        try:
            heartbeat = Heartbeat.model_validate_json(message.data)
        except ValidationError:
            return
        now = time.monotonic()
        if now - self._last_received >= self._expiry_seconds:
            self._receiving_since = now
        self._last_received = now
        if heartbeat.name not in self._latest:
            self._latest = {name: self._latest[name] for name in self.workers()}
        if heartbeat.settings:
            self._latest[heartbeat.name] = now, heartbeat
        else:
            self._latest.pop(heartbeat.name, None)


@lru_cache(maxsize=4)
def plan(workers: tuple[str, ...], count: int) -> list[Placement]:
    """Rendezvous hashing with even loads, so that few partitions move with a worker."""
    share, spare = divmod(count, len(workers))
    loads, placement = Counter[str](), []
    for partition in range(count):
        ranked = sorted(workers, key=lambda w: hashlib.sha256(f"{w}/{partition}".encode()).digest())
        owner = next(worker for worker in ranked if loads[worker] < share + bool(spare))
        loads[owner] += 1
        spare -= loads[owner] > share
        placement.append(Placement(owner, next((w for w in ranked if w != owner), owner)))
    return placement
