"""What the workers hear of each other, and where that says each partition should run.

This is advice only. Pins decide who owns a partition and the log who may write to it, so a wrong
or stale roster can delay a partition, but never give it two writers.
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

from sleepward.cluster import names
from sleepward.cluster.bus import Bus, ClusterError

_BEAT_SECONDS = 1.0
LISTEN_SECONDS = 1.5 * _BEAT_SECONDS


class Owned(BaseModel):
    problems: dict[str, str] = {}
    counts: dict[str, int] = {}  # for InfluxDB's service point, as are the lags
    lags: dict[str, float] = {}


class Beat(BaseModel):
    name: str
    settings: str = ""  # a digest of those that must be the same on every worker
    owned: dict[int, Owned] = {}
    copies: list[int] = []  # that are up to date
    problems: dict[str, str] = {}


class Places(NamedTuple):
    owner: str
    standby: str  # the owner again, if there is no other worker


class Roster:
    def __init__(self, bus: Bus, count: int, forget_seconds: float) -> None:
        self._bus, self.count, self._forget_seconds = bus, count, forget_seconds
        self._heard: dict[str, tuple[float, Beat]] = {}
        self._last_heard = self._hearing_since = float("-inf")
        self._has_news = asyncio.Event()

    async def listen(self) -> None:
        await self._bus.client.subscribe(names.ROSTER, cb=self._hear)

    async def announce(self, beat: Callable[[], Beat]) -> NoReturn:
        try:
            while True:
                self._has_news.clear()
                await self._say(beat())
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_BEAT_SECONDS):
                        await self._has_news.wait()
        finally:
            await self._say(Beat(name=beat().name))  # without settings: it is leaving

    def announce_now(self) -> None:
        self._has_news.set()

    @property
    def is_informed(self) -> bool:
        """Not just after a start, a pause or a lost connection, when the others seem gone."""
        now = time.monotonic()
        is_hearing = now - self._last_heard < self._forget_seconds
        return is_hearing and now - self._hearing_since > LISTEN_SECONDS

    def workers(self) -> dict[str, Beat]:
        since = time.monotonic() - self._forget_seconds
        return {name: beat for name, (at, beat) in sorted(self._heard.copy().items()) if at > since}

    def owned(self) -> dict[int, Owned]:
        return {n: owned for beat in self.workers().values() for n, owned in beat.owned.items()}

    def unowned(self) -> list[int]:
        return sorted(set(range(self.count)) - self.owned().keys())

    def places(self, partition: int) -> Places:
        return plan(tuple(self.workers()) or ("",), self.count)[partition]

    def has_copy(self, worker: str, partition: int) -> bool:
        beat = self.workers().get(worker)
        return beat is not None and (partition in beat.copies or partition in beat.owned)

    async def _say(self, beat: Beat) -> None:
        with contextlib.suppress(ClusterError):
            await self._bus.publish(names.ROSTER, beat.model_dump_json().encode())

    async def _hear(self, message: Msg) -> None:
        try:
            beat = Beat.model_validate_json(message.data)
        except ValidationError:
            return
        now = time.monotonic()
        if now - self._last_heard >= self._forget_seconds:
            self._hearing_since = now
        self._last_heard = now
        if beat.name not in self._heard:
            self._heard = {name: self._heard[name] for name in self.workers()}
        if beat.settings:
            self._heard[beat.name] = now, beat
        else:
            self._heard.pop(beat.name, None)


@lru_cache(maxsize=4)
def plan(workers: tuple[str, ...], count: int) -> list[Places]:
    """Rendezvous hashing with even loads, so that few partitions move with a worker."""
    share, spare = divmod(count, len(workers))
    loads, places = Counter[str](), []
    for partition in range(count):
        ranked = sorted(workers, key=lambda w: hashlib.sha256(f"{w}/{partition}".encode()).digest())
        owner = next(worker for worker in ranked if loads[worker] < share + bool(spare))
        loads[owner] += 1
        spare -= loads[owner] > share
        places.append(Places(owner, next((w for w in ranked if w != owner), owner)))
    return places
