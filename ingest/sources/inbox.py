"""The source for senders who wait for an answer, as those over HTTP do."""

import asyncio
import time
from collections.abc import Sequence
from functools import partial

from ingest.messages.delivery import Delivery, Received, Rejection
from ingest.service import Source

MAX_WAITING_BYTES = 8 * 2**20
COMMIT_SECONDS = 15.0

_Waiting = dict[asyncio.Future[Exception | None], Delivery]


class NotCommittedError(Exception):
    """The message may not have been stored. Sending it again is harmless."""


class Inbox:
    def __init__(self) -> None:
        self._waiting: _Waiting = {}
        self._in_progress: _Waiting = {}
        self._has_messages, self._is_closed = asyncio.Event(), False

    async def submit(self, topic: str, payload: bytes) -> None:
        """Returns once the message is committed. Raises the InputError that rejected it."""
        if self._is_closed:
            raise NotCommittedError("the service is stopping")
        if sum(len(each.payload) for each in self._waiting.values()) > MAX_WAITING_BYTES:
            raise NotCommittedError("too many messages are waiting")
        outcome: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()
        self._waiting[outcome] = Delivery(topic, payload, time.monotonic())
        self._has_messages.set()
        try:
            await asyncio.wait([outcome], timeout=COMMIT_SECONDS)
        finally:
            self._waiting.pop(outcome, None)
        if not outcome.done():
            raise NotCommittedError(f"it was not stored within {COMMIT_SECONDS:g} s")
        if error := outcome.result():
            raise error

    async def consume(self) -> Source:
        try:
            while await self._has_messages.wait():
                self._has_messages.clear()
                self._in_progress, self._waiting = self._waiting, {}
                if batch := self._in_progress:
                    yield Received(list(batch.values()), partial(_answer, batch))
        finally:
            self._is_closed = True
            for outcome in self._in_progress | self._waiting:
                if not outcome.done():
                    outcome.set_result(NotCommittedError("the service is stopping"))


async def _answer(batch: _Waiting, rejected: Sequence[Rejection]) -> None:
    errors = {id(delivery): error for delivery, error in rejected}
    for outcome, delivery in batch.items():
        outcome.set_result(errors.get(id(delivery)))
